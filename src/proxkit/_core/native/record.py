"""Records that Python and kernels share by reference.

A small solve sets some hundred fields, so none is set by Python code: numbers are the fields of a
ctypes structure, and arrays and other records are the object's slots. A kernel gets the object's
address, and reads both from there.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast, get_args, get_origin

import numpy as np
from numba import types
from numba.core import config
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from proxkit._core.fingerprint import fingerprint
from proxkit._core.native.arrays import Layout, array_type, read_array
from proxkit._core.native.calls import WORD, CallSite, CallType, pointer_at
from proxkit._core.native.kernels import SCALARS, emitter_version
from proxkit._core.native.views import View, load_item, make_view, parts_of

_NUMBERS = {bool: ctypes.c_bool, int: ctypes.c_int64, float: ctypes.c_double}


class RowsOf(NamedTuple):
    """Marks a field as the next row of a table in the same record, or as its next few rows."""

    table: str
    rows: int | None = None


class _Part:
    """Such a field. It is no object of its own until Python asks for it."""

    def __init__(self, table: str, first: int, rows: int | None) -> None:
        self.table, self.first, self.rows = table, first, rows
        self._index = first if rows is None else slice(first, first + rows)

    def __get__(self, record: "Record", owner: type) -> Any:
        return getattr(record, self.table)[self._index]


if TYPE_CHECKING:
    from _ctypes import _PyCStructType as _StructureType
else:
    _StructureType = type(ctypes.Structure)


class _Declared(_StructureType):
    """Turns the annotations of a class into its structure and its slots."""

    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
        if bases == (ctypes.Structure,):
            return super().__new__(cls, name, bases, body)
        declared = {key: value for key, value in body.items() if key.startswith("__annotat")}
        numbers: list[tuple[str, type]] = []
        empties: dict[str, Any] = {}
        layouts, rows_of = {}, dict[str, int]()
        annotations: dict[str, Any] = type(name, (), declared).__annotations__
        for field, annotation in annotations.items():
            if annotation in _NUMBERS:
                numbers.append((field, _NUMBERS[annotation]))
            elif get_origin(annotation) is Callable:
                numbers.append((f"_{field}_address", ctypes.c_void_p))
                body[field] = _KernelField(field)
            elif not hasattr(annotation, "__metadata__"):
                empties[field] = None
            elif isinstance(mark := annotation.__metadata__[0], RowsOf):
                first = rows_of.get(mark.table, 0)
                body[field] = _Part(mark.table, first, mark.rows)
                rows_of[mark.table] = first + (mark.rows or 1)
            else:
                layouts[field], empties[field] = mark, np.empty((0,) * mark.ndim, mark.dtype)
        # As for a dataclass, written assignments are several times quicker than a loop.
        assignments = "".join(f"    self.{field} = {field}\n" for field in empties)
        exec(f"def _clear(self):\n{assignments}    return", dict(empties), body)
        body.update(_fields_=numbers, __slots__=tuple(empties), _held=empties, _layouts=layouts)
        return super().__new__(cls, name, bases, {**body, "rows_of": rows_of})

    def __init__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> None:
        super().__init__(name, bases, body)
        if bases != (ctypes.Structure,):
            cls._numba_type_ = RecordType(cast(Any, cls))


class Record(ctypes.Structure, metaclass=_Declared):
    """A subclass declares its fields by annotations, and a kernel gets one pointer to them all.

    | a field that is | in a kernel |
    | --- | --- |
    | a bool, int or float, at first zero | is read and written |
    | an array of `arrays.py`, at first empty | is a view of the NumPy array |
    | marked `RowsOf` a table | is a view of part of that |
    | a record, at first None | is that record |
    | a `Callable`, set to a linked kernel | is called |

    An array must be C-ordered and of the declared type, so a user's goes through
    `np.ascontiguousarray`. Only `check_arrays_of_records` has that checked.

    A kernel may also call a method that takes integers. It runs in Python, so it can allocate;
    views of the arrays that it replaces must not be used afterwards.
    """

    _numba_type_: ClassVar["RecordType"]
    _clear: ClassVar[Callable[["Record"], None]]
    _held: ClassVar[dict[str, Any]]  # The fields in slots, with their first values.
    _layouts: ClassVar[dict[str, Layout]]
    rows_of: ClassVar[dict[str, int]]  # How many rows each table needs for its parts.

    __hash__ = object.__hash__

    def __init__(self, **values: Any) -> None:
        self._clear()
        super().__init__(**values)

    def __reduce__(self) -> str:
        raise TypeError(f"a {type(self).__name__} holds addresses, so it cannot be copied")


def check_arrays_of_records() -> None:
    """From now on, refuse an array that is not as its field declares. The tests run this way."""

    def set_checked(record: Record, name: str, value: Any) -> None:
        if layout := record._layouts.get(name):
            dtypes = [layout.dtype] if layout.dtype else [layout.narrow, "float64"]
            if not (value.dtype in dtypes and value.ndim == layout.ndim and value.flags["C"]):
                raise TypeError(f"{name} cannot hold {value.dtype} with strides {value.strides}")
        ctypes.Structure.__setattr__(record, name, value)

    Record.__setattr__ = set_checked  # type: ignore[assignment]


if config.BOUNDSCHECK:
    check_arrays_of_records()


class _KernelField:
    def __init__(self, name: str) -> None:
        self._name, self._address_name = name, f"_{name}_address"

    def __set__(self, record: Record, kernel: Any) -> None:
        kind = record._numba_type_.fields[self._name][1]
        setattr(record, self._address_name, kind.address_of(kernel))


def _numba_type(annotation: Any, owner: type[Record]) -> Any:
    if isinstance(annotation, str):
        return owner  # A forward reference to itself: its type is still being made.
    if get_origin(annotation) is Callable:
        arguments, result = get_args(annotation)
        return AddressType(SCALARS[result], [_numba_type(kind, owner) for kind in arguments])
    if hasattr(annotation, "__metadata__"):
        return array_type(annotation.__metadata__[0])
    return SCALARS.get(annotation) or annotation._numba_type_


def _offset_in(record: Record, address: int) -> int:
    """Find where an object's memory holds an address, so that no layout need be assumed."""
    size = ctypes.sizeof(ctypes.c_void_p)
    words = (ctypes.c_void_p * (type(record).__basicsize__ // size)).from_address(id(record))
    return size * list(words).index(address)


class RecordType(types.Type):
    """`fields` has each field's type and offset: in the object if it is a slot, and otherwise in
    the structure, whose address the object holds at `structure`. A part of a table has its first
    row for an offset."""

    def __init__(self, owner: type[Record]) -> None:
        self.owner, probe = owner, owner.__new__(owner)
        self.fields: dict[str, tuple[int, Any]] = {}
        self.structure = _offset_in(probe, ctypes.addressof(probe))
        for name, annotation in owner.__annotations__.items():
            if isinstance(part := vars(owner)[name], _Part):
                dtype = self.fields[part.table][1].dtype
                self.fields[name] = part.first, View(dtype, 1 if part.rows is None else 2)
                continue
            if name in owner._held:
                ctypes.Structure.__setattr__(probe, name, marker := object())
                offset = _offset_in(probe, id(marker))
            else:
                offset = vars(owner).get(f"_{name}_address", vars(owner)[name]).offset
            self.fields[name] = offset, _numba_type(annotation, owner)
        layout = [(name, offset, str(kind)) for name, (offset, kind) in self.fields.items()]
        parts = [(p.table, p.rows) for p in vars(owner).values() if isinstance(p, _Part)]
        version = emitter_version(sys.modules[__name__])
        digest = fingerprint((repr([layout, parts]), self.structure, version))
        super().__init__(f"{owner.__name__}_{digest}")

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
            numbers = [python.long_from_longlong(value) for value in values]
            result = python.call_method(callee, self._method, numbers)
            for number in numbers:
                python.decref(number)
            return result

        site.in_python(call)


register_model(RecordType)(models.OpaqueModel)


@typeof_impl.register(Record)
def _type_of(record: Record, context: Any) -> RecordType:
    return record._numba_type_


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        if name in record.fields:
            return record.fields[name][1]
        return MethodType(name) if isinstance(vars(record.owner).get(name), FunctionType) else None


@unbox(RecordType)
def _unbox(kind: RecordType, record: Any, c: Any) -> Any:
    return NativeValue(record)


def _in_structure(context: Any, builder: Any, owner: RecordType, record: Any, name: str) -> Any:
    offset, kind = owner.fields[name]
    structure = builder.load(pointer_at(builder, record, owner.structure))
    structure.set_metadata("invariant.load", builder.module.add_metadata([]))
    return pointer_at(builder, structure, offset, context.get_data_type(kind))


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, owner: RecordType, record: Any, name: str) -> Any:
    if name not in owner.fields:
        return record
    offset, kind = owner.fields[name]
    if isinstance(part := vars(owner.owner)[name], _Part):
        data, _, length = parts_of(builder, _get(context, builder, owner, record, part.table))
        first = builder.gep(data, [builder.mul(length, WORD(part.first))], inbounds=True)
        return make_view(builder, first, [WORD(part.rows), length] if part.rows else [length])
    if name not in owner.owner._held:
        place = _in_structure(context, builder, owner, record, name)
        return load_item(context, builder, kind, place)
    held = builder.load(pointer_at(builder, record, offset))
    return read_array(CallSite(context, builder), held, kind) if isinstance(kind, View) else held


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    _, kind = sig.args[0].fields[name]
    assert kind in SCALARS.values(), f"only Python can set {name}"
    place = _in_structure(context, builder, sig.args[0], args[0], name)
    context.pack_value(builder, kind, context.cast(builder, args[1], sig.args[1], kind), place)
