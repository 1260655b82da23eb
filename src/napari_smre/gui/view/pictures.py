"""Planes drawn in Qt, pixel for pixel."""

import numpy as np
from qtpy.QtCore import QPointF, QRectF, QSize, Qt
from qtpy.QtGui import QImage, QMouseEvent, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import QSizePolicy, QWidget

_HANDLE = 7


def as_qimage(rgb: np.ndarray) -> QImage:
    rows, columns, _ = rgb.shape
    return QImage(rgb.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()


class PicturePair(QWidget):
    """Two pictures of one place: under a divider that can be dragged, or side by side."""

    def __init__(self) -> None:
        super().__init__()
        self.divider = 0.5
        self._pictures: list[QImage] = []
        self._extents, self._is_apart = np.ones((2, 2)), False
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setCursor(Qt.CursorShape.SplitHCursor)

    def sizeHint(self) -> QSize:
        return QSize(640, 520)

    def show_pictures(
        self, pictures: list[np.ndarray], extents: np.ndarray, *, apart: bool
    ) -> None:
        """``extents`` has each picture's height and width. Both get the same magnification."""
        self._pictures = list(map(as_qimage, pictures))
        self._extents, self._is_apart = extents, apart
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self._pictures:
            return
        painter, (left, right) = QPainter(self), self._pictures
        first = self._place(0)
        painter.drawImage(self._place(int(self._is_apart)), right)
        if self._is_apart:
            painter.drawImage(first, left)
            return
        x = first.left() + self.divider * first.width()
        painter.setClipRect(QRectF(first.topLeft(), QPointF(x, first.bottom())))
        painter.drawImage(first, left)
        painter.setClipping(False)
        painter.setPen(QPen(Qt.GlobalColor.white, 1))
        painter.setBrush(Qt.GlobalColor.darkGray)
        painter.drawLine(QPointF(x, first.top()), QPointF(x, first.bottom()))
        painter.drawEllipse(QPointF(x, first.center().y()), _HANDLE, _HANDLE)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event is not None and self._pictures:
            place = self._place(0)
            self.divider = float(np.clip((event.pos().x() - place.left()) / place.width(), 0, 1))
            self.update()

    def _place(self, column: int) -> QRectF:
        room = self.width() / (2 if self._is_apart else 1)
        height, width = self._extents[column]
        zoom = min((self.height(), room - 4) / self._extents.max(axis=0))
        place = QRectF(0, 0, zoom * width, zoom * height)
        place.moveCenter(QPointF((column + 0.5) * room, self.height() / 2))
        return place
