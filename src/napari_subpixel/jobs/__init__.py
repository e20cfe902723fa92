"""The jobs: each plans the result of one kind of run on an image or a movie of any size."""
