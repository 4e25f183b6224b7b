"""One module or folder per protocol, each behind `controller.driver.Driver`."""
