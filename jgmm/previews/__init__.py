"""What a model would achieve before there are any data: `model.preview`."""
