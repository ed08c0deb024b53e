"""The three ways in which a traced function is compiled and run: plain, tuned and opaque."""
