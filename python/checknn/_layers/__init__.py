"""The checked modules, and how plain ones become them."""
