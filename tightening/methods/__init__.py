"""One module per method, each with `design(request)`. They are imported on use, to keep the online path light."""
