/* Calls a kernel from Python: checks the arguments against its signature, and loops over the nodes. */

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#include <Python.h>
#include <fenv.h>
#include <numpy/arrayobject.h>
#include <numpy/ufuncobject.h>

#include "kernel.h"

extern const Kernel times, transposed_times, affine, dots, run_sums, sparse_gram; /* products.c */
extern const Kernel plus_multiple, plus_multiples, reflected, relax;              /* updates.c */
extern const Kernel encode_levels, decode_levels;                                 /* levels.c */
extern const Kernel solve_nodes, step_nodes;                                      /* newton.c, stepping.c */
static const Kernel *const KERNELS[] = {
    &times,          &transposed_times, &affine, &dots,          &run_sums,      &sparse_gram, &plus_multiple,
    &plus_multiples, &reflected,        &relax,  &encode_levels, &decode_levels, &solve_nodes, &step_nodes,
};

enum { MOST_ARRAYS = 20, MOST_AXES = 3, LETTERS = 'z' + 1 };

/* One word of a signature. */
typedef struct {
    char mark, letters[MOST_AXES];
    int axes, type, by_node;
} Slot;

typedef struct {
    PyMethodDef method;
    const Kernel *kernel;
    PyObject *twin;
    Slot slots[MOST_ARRAYS];
    int arguments, count;
} Bound;

static void read_signature(Bound *bound) {
    for (const char *c = bound->kernel->signature; *c; c += *c == ' ') {
        if (*c == '>') {
            bound->arguments = bound->count;
            c++;
            continue;
        }
        Slot *slot = &bound->slots[bound->count++];
        slot->mark = *c < 'a' ? *c++ : 0;
        slot->type = slot->mark == '#' ? NPY_INTP : slot->mark == '%' ? NPY_UINT8 : NPY_DOUBLE;
        while (*c >= 'a') slot->letters[slot->axes++] = *c++;
        slot->by_node = slot->letters[0] == 'n';
    }
}

static int lies_in_order(PyArrayObject *array, int first_axis) {
    npy_intp step = PyArray_ITEMSIZE(array);
    for (int axis = PyArray_NDIM(array) - 1; axis >= first_axis; step *= PyArray_DIM(array, axis--))
        if (PyArray_DIM(array, axis) > 1 && PyArray_STRIDE(array, axis) != step) return 0;
    return PyArray_ISALIGNED(array);
}

/* Whether the argument fits its slot. If so its sizes are noted, and `held` is what the kernel will read. */
static int fits(const Slot *slot, PyObject *given, Index *size, PyArrayObject **held) {
    if (slot->mark == '=')
        return PyLong_Check(given) && (size[+slot->letters[0]] = PyLong_AsSsize_t(given)) >= 0;
    if (slot->mark == '.') return PyFloat_Check(given);
    if (!PyArray_CheckExact(given)) return 0;
    PyArrayObject *array = (PyArrayObject *)given;
    int same_type = PyArray_TYPE(array) == slot->type && PyArray_ISNOTSWAPPED(array);
    if (PyArray_NDIM(array) != slot->axes || !(same_type || (slot->mark == '#' && PyArray_ISSIGNED(array))))
        return 0;
    for (int axis = 0; axis < slot->axes; axis++) {
        Index *known = &size[+slot->letters[axis]], length = PyArray_DIM(array, axis);
        int shared = axis == 0 && slot->by_node;
        if (*known < 0 || (shared && *known == 1))
            *known = length;
        else if (*known != length && !(shared && length == 1))
            return 0;
    }
    int ready = same_type && lies_in_order(array, slot->by_node);
    if (slot->mark == '!' && !(ready && PyArray_ISWRITEABLE(array))) return 0;
    *held =
        (PyArrayObject *)(ready ? Py_NewRef(given) : PyArray_FROM_OTF(given, slot->type, NPY_ARRAY_IN_ARRAY));
    return *held != NULL;
}

static PyObject *run(const Bound *bound, PyObject *const *given, PyArrayObject **held, const Index *size) {
    void *part[MOST_ARRAYS] = {0};
    Index step[MOST_ARRAYS] = {0};
    for (int i = 0; i < bound->count; i++) {
        const Slot *slot = &bound->slots[i];
        if (i >= bound->arguments) {
            npy_intp shape[MOST_AXES];
            for (int axis = 0; axis < slot->axes; axis++) shape[axis] = size[+slot->letters[axis]];
            if (!(held[i] = (PyArrayObject *)PyArray_SimpleNew(slot->axes, shape, slot->type))) return NULL;
        }
        if (slot->mark == '.') part[i] = &((PyFloatObject *)given[i])->ob_fval;
        if (held[i]) part[i] = PyArray_DATA(held[i]);
        if (slot->by_node && PyArray_DIM(held[i], 0) > 1) step[i] = PyArray_STRIDE(held[i], 0);
    }
    double *work = NULL;
    if (size['W'] > 0 && !(work = PyMem_Malloc(size['W'] * sizeof(double)))) return PyErr_NoMemory();
    if (bound->kernel->reports && fetestexcept(FE_OVERFLOW)) feclearexcept(FE_OVERFLOW);
    for (Index left = size['n'] < 0 ? 1 : size['n']; left > 0; left--) {
        bound->kernel->run(part, size, work);
        for (int i = 0; i < bound->count; i++) part[i] = (char *)part[i] + step[i];
    }
    PyMem_Free(work);
    if (bound->kernel->reports && fetestexcept(FE_OVERFLOW))
        if (PyUFunc_GiveFloatingpointErrors(bound->kernel->name, NPY_FPE_OVERFLOW) < 0) return NULL;
    int results = bound->count - bound->arguments;
    if (results < 2) return Py_NewRef(results ? (PyObject *)held[bound->arguments] : Py_None);
    PyObject *answer = PyTuple_New(results);
    for (int i = 0; answer && i < results; i++)
        PyTuple_SET_ITEM(answer, i, Py_NewRef(held[bound->arguments + i]));
    return answer;
}

static PyObject *call(PyObject *capsule, PyObject *const *given, Py_ssize_t count) {
    const Bound *bound = PyCapsule_GetPointer(capsule, NULL);
    PyArrayObject *held[MOST_ARRAYS] = {0};
    Index size[LETTERS];
    memset(size + 'W', -1, (LETTERS - 'W') * sizeof(Index));
    int taken = count == bound->arguments;
    for (int i = 0; taken && i < count; i++) taken = fits(&bound->slots[i], given[i], size, &held[i]);
    PyObject *answer = NULL;
    if (taken && (!bound->kernel->takes || bound->kernel->takes(size)))
        answer = run(bound, given, held, size);
    else if (!PyErr_Occurred())
        answer = PyObject_Vectorcall(bound->twin, given, count, NULL);
    for (int i = 0; i < bound->count; i++) Py_XDECREF(held[i]);
    return answer;
}

/* bind(name, twin). Each kernel is bound once, at import, so what this allocates is never freed. */
static PyObject *bind(PyObject *module, PyObject *arguments) {
    const char *name;
    PyObject *twin;
    if (!PyArg_ParseTuple(arguments, "sO", &name, &twin)) return NULL;
    for (size_t i = 0; i < sizeof KERNELS / sizeof *KERNELS; i++) {
        if (strcmp(name, KERNELS[i]->name)) continue;
        Bound *bound = PyMem_Calloc(1, sizeof(Bound));
        if (!bound) return PyErr_NoMemory();
        bound->method =
            (PyMethodDef){KERNELS[i]->name, (PyCFunction)(void (*)(void))call, METH_FASTCALL, NULL};
        bound->kernel = KERNELS[i];
        bound->twin = Py_NewRef(twin);
        read_signature(bound);
        PyObject *capsule = PyCapsule_New(bound, NULL, NULL);
        return capsule ? PyCFunction_New(&bound->method, capsule) : NULL;
    }
    return PyErr_Format(PyExc_LookupError, "there is no kernel %s", name);
}

static PyMethodDef METHODS[] = {{"bind", bind, METH_VARARGS, NULL}, {0}};
static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_size = -1,
                             .m_methods = METHODS};

PyMODINIT_FUNC PyInit__compiled(void) {
    if (PyArray_ImportNumPyAPI() < 0 || PyUFunc_ImportUFuncAPI() < 0) return NULL;
    PyObject *module = PyModule_Create(&MODULE);
    if (module && PyModule_AddIntConstant(module, "digest", DIGEST) < 0) Py_CLEAR(module);
    return module;
}
