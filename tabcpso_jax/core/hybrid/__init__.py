"""The default method: local searches and generations, on a schedule that follows what each earns."""
