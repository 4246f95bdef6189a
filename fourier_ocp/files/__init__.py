"""Reading what people save, and writing files safely. Free of torch."""
