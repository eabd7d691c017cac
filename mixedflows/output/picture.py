"""The figure that `plot` returns."""

from io import BytesIO

from matplotlib.figure import Figure


class Picture(Figure):
    """A figure that a notebook shows once, whether or not it is the value of its cell."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, bytes]:
        if self.canvas.manager is not None:
            from matplotlib import pyplot

            if "inline" in pyplot.get_backend():  # It shows each open figure after the cell.
                pyplot.close(self)
        image = BytesIO()
        self.savefig(image, format="png", bbox_inches="tight")
        return {"image/png": image.getvalue()}
