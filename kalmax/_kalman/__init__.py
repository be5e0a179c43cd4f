"""The Kalman family. A Gaussian filter is a rule times a form; start at `predict.py` and `update.py`."""
