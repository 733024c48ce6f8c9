"""Pictures, drawn without pyplot or any other global state. Only this package imports matplotlib."""
