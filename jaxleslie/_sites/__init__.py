"""One model fitted to each of many sites or populations."""
