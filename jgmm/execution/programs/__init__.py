"""The ways in which a traced function is compiled and run: plain, tuned, opaque and stored."""
