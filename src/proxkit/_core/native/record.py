"""Records that Python and kernels share by reference."""

import array
import sys
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, ClassVar, get_args, get_origin

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from proxkit._core.fingerprint import fingerprint
from proxkit._core.native.arrays import EitherPrecision, Layout, array_type, read_array
from proxkit._core.native.calls import WORD, CallSite, CallType
from proxkit._core.native.kernels import SCALARS, emitter_version
from proxkit._core.native.views import View


class Record:
    """A subclass declares its fields by annotations, and a kernel gets one pointer to them all.

    | a field that is | in a kernel |
    | --- | --- |
    | a bool, int or float, at first zero | is read and written |
    | an array of `arrays.py`, at first empty | is a view of the NumPy array |
    | a record | is that record |
    | a `Callable`, set to a linked kernel | is called |

    A kernel may also call a method that takes integers. It runs in Python, so it can allocate;
    views of the arrays that it replaces must not be used afterwards.
    """

    _numba_type_: ClassVar["RecordType"]
    _blank: ClassVar["array.array[int]"]

    def __init_subclass__(cls) -> None:
        cls._blank, fields = array.array("q", [0]), {}  # The first word is the Python object.
        for name, annotation in cls.__annotations__.items():
            place = len(cls._blank)
            fields[name] = place, _numba_type(annotation, cls)
            setattr(cls, name, _field(name, annotation, place, fields[name][1], cls._blank))
        cls._numba_type_ = RecordType(cls, fields)

    def __init__(self, **values: Any) -> None:
        self._words = words = self._blank[:]
        self._floats = memoryview(words).cast("B").cast("d")
        self._address, words[0] = words.buffer_info()[0], id(self)
        for name, value in values.items():
            setattr(self, name, value)

    def __reduce__(self) -> str:
        raise TypeError(f"a {type(self).__name__} holds addresses, so it cannot be copied")


def _numba_type(annotation: Any, owner: type[Record]) -> Any:
    if isinstance(annotation, str):
        return owner  # A forward reference to itself: its type is still being made.
    if get_origin(annotation) is Callable:
        arguments, result = get_args(annotation)
        return AddressType(SCALARS[result], [_numba_type(kind, owner) for kind in arguments])
    if hasattr(annotation, "__metadata__"):
        return array_type(annotation.__metadata__[0])
    return SCALARS.get(annotation) or annotation._numba_type_


def _field(name: str, annotation: Any, place: int, kind: Any, blank: "array.array[int]") -> Any:
    """Append a field's words to the blank record, and return the descriptor that fills them."""
    if hasattr(annotation, "__metadata__"):
        field = _ArrayField(name, place, annotation.__metadata__[0])
        blank.extend([id(field.empty), field.empty.itemsize])
        return field
    blank.append(0)
    if annotation in (bool, int, float):
        return _NumberField(place, annotation)
    return _ReferenceField(name, place, kind)


class _NumberField:
    def __init__(self, place: int, kind: type) -> None:
        self._place, self._kind = place, kind

    def __get__(self, record: Record, owner: type) -> Any:
        return self._kind((record._floats if self._kind is float else record._words)[self._place])

    def __set__(self, record: Record, value: Any) -> None:
        (record._floats if self._kind is float else record._words)[self._place] = self._kind(value)


class _ArrayField:
    def __init__(self, name: str, place: int, layout: Layout) -> None:
        self._name, self._place, self._ndim = name, place, layout.ndim
        self._dtypes = [np.dtype(dtype) for dtype in ([layout.dtype] if layout.dtype else "df")]
        self.empty = np.empty((0,) * layout.ndim, self._dtypes[0])

    def __get__(self, record: Record, owner: type) -> Any:
        return record.__dict__.get(self._name, self.empty)

    def __set__(self, record: Record, value: Any) -> None:
        if not (value.dtype in self._dtypes and value.ndim == self._ndim and value.flags["C"]):
            raise TypeError(f"{self._name} cannot hold {value.dtype} with strides {value.strides}")
        record.__dict__[self._name] = value
        record._words[self._place], record._words[self._place + 1] = id(value), value.itemsize


class _ReferenceField:
    """Another record, or a kernel."""

    def __init__(self, name: str, place: int, kind: Any) -> None:
        self._name, self._place, self._kind = name, place, kind

    def __set__(self, record: Record, value: Any) -> None:
        record.__dict__[self._name] = value
        is_kernel = isinstance(self._kind, AddressType)
        record._words[self._place] = self._kind.address_of(value) if is_kernel else value._address


class RecordType(types.Type):
    def __init__(self, owner: type[Record], fields: dict[str, tuple[int, Any]]) -> None:
        self.owner, self.fields = owner, fields
        layout = repr([(name, str(kind)) for name, (_, kind) in fields.items()])
        version = emitter_version(sys.modules[__name__])
        super().__init__(f"{owner.__name__}_{fingerprint(layout + version)}")

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.owner, "_numba_type_")


class AddressType(CallType):
    """A kernel in a field."""

    def __init__(self, result: Any, arguments: Sequence[Any]) -> None:
        self._result, self._arguments = result, arguments
        self._known: dict[Any, int] = {}
        super().__init__(f"Address({result}, {list(map(str, arguments))})")

    def address_of(self, kernel: Any) -> int:
        if kernel not in self._known:
            self._known[kernel] = kernel.address(self.signature(())[1])
        return self._known[kernel]

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return self._result, [getattr(kind, "_numba_type_", kind) for kind in self._arguments]

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
        return site.call(callee, self._result, kinds, values)


class MethodType(CallType):
    """A record's method, which runs in Python."""

    def __init__(self, method: str) -> None:
        self._method = method
        super().__init__(f"Method({method})")

    def signature(self, given: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        return types.none, [types.int64] * len(given)

    def emit(self, site: CallSite, callee: Any, kinds: Sequence[Any], values: Any) -> None:
        def call(python: Any) -> Any:
            owner = site.builder.load(site.builder.bitcast(callee, python.pyobj.as_pointer()))
            numbers = [python.long_from_longlong(value) for value in values]
            result = python.call_method(owner, self._method, numbers)
            for number in numbers:
                python.decref(number)
            return result

        site.in_python(call)


register_model(RecordType)(models.OpaqueModel)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        if name in record.fields:
            return record.fields[name][1]
        return MethodType(name) if isinstance(vars(record.owner).get(name), FunctionType) else None


@unbox(RecordType)
def _unbox(kind: RecordType, record: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(record, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


def _word(builder: Any, record: Any, place: int) -> Any:
    return builder.gep(builder.bitcast(record, WORD.as_pointer()), [WORD(place)])


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, record_type: RecordType, record: Any, name: str) -> Any:
    if name not in record_type.fields:
        return record
    place, kind = record_type.fields[name]
    word = _word(builder, record, place)
    if isinstance(kind, View):
        return read_array(CallSite(context, builder), word, kind)
    if isinstance(kind, EitherPrecision):
        return builder.bitcast(word, cgutils.voidptr_t)
    if kind == types.boolean:
        return cgutils.is_not_null(builder, builder.load(word))
    return builder.load(builder.bitcast(word, context.get_value_type(kind).as_pointer()))


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    place, kind = sig.args[0].fields[name]
    assert kind in SCALARS.values(), f"only Python can set {name}"
    value = context.cast(builder, args[1], sig.args[1], kind)
    value = builder.zext(value, WORD) if kind == types.boolean else builder.bitcast(value, WORD)
    builder.store(value, _word(builder, args[0], place))
