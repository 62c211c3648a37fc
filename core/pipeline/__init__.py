"""The one road from a request to a result that has been checked by its player."""
