"""A figure that needs no pyplot. This is the one module that imports matplotlib."""

import base64
import io

from matplotlib.figure import Figure


class Canvas(Figure):
    """A matplotlib figure that shows itself in a notebook and leaves no global state."""

    def _repr_png_(self, dpi: int = 100) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=dpi, metadata={"Software": None})
        return picture.getvalue()

    def data_url(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self._repr_png_(dpi=160)).decode()
