"""Results as pictures, labelled arrays and text. Matplotlib and xarray load on first use."""
