"""The EnKF and the ETKF, forecasting with the environment's step."""
