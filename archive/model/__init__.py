"""Plain data that passes between the layers. It knows no format and no SQL."""
