"""The layers that take uneven light out of pictures, pages, plates and volumes."""
