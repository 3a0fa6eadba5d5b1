"""Results as figures. Only this package imports matplotlib."""
