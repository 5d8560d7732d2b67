"""How a long search is going."""

from jaxfilter.identification.search.batch import Batch
from jaxfilter.spec.progress import Progress


class SearchProgress(Progress):
    """Call it after each batch. `quantity` names the value that the searches maximise."""

    def __init__(self, title: str, show: bool | None, quantity: str | None = None) -> None:
        super().__init__(title, show)
        self._quantity = quantity

    def __call__(self, batch: Batch) -> None:
        self.report(lambda: self._describe(batch))

    def _describe(self, batch: Batch) -> str:
        text = f"{batch.evaluations.sum()} evaluations"
        if len(batch.results) > 1:
            done = sum(result is not None for result in batch.results)
            text += f", {done} of {len(batch.results)} done"
        if self._quantity:
            text += f", {self._quantity} {-min(p.value for p in batch.best if p is not None):.4f}"
        return text
