"""Guards on a lab's own objects. A plan may hold such an object itself, so no proxy would do."""

from collections.abc import Callable


class Wrappers:
    """Puts functions in the place of single objects' methods, until it is closed."""

    def __init__(self) -> None:
        self._placed: list[tuple[dict[str, object], str, object, object]] = []

    def wrap(self, device: object, method: str, wrapper: Callable[..., object]) -> None:
        """An object with ``__slots__`` cannot be wrapped, and is left as it is."""
        own = getattr(device, "__dict__", {})
        self._placed.append((own, method, wrapper, own.get(method)))
        own[method] = wrapper

    def close(self) -> None:
        while self._placed:
            own, method, wrapper, earlier = self._placed.pop()
            if own.get(method) is wrapper:  # a later microscope may have wrapped it again
                del own[method]
                if earlier is not None:
                    own[method] = earlier
