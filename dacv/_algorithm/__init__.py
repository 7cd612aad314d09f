"""The method: algebra on the driver, written as programs that ask for passes over X."""
