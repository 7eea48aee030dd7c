/* The one extension module, into which setup.py links all kernels. loader.py imports them. */
#include <Python.h>

#define KERNEL(name, start) PyObject *start(void);
#include "kernels.inc"
#undef KERNEL

static const struct {
    const char *name;
    PyObject *(*start)(void); /* gives the module's definition */
} kernels[] = {
#define KERNEL(name, start) {name, start},
#include "kernels.inc"
};

#define COUNT (sizeof kernels / sizeof *kernels)

static PyObject *names(PyObject *self, PyObject *unused) {
    PyObject *found = PyTuple_New(COUNT);
    for (size_t i = 0; found && i < COUNT; i++) {
        PyObject *name = PyUnicode_FromString(kernels[i].name);
        if (name) PyTuple_SET_ITEM(found, i, name);
        else Py_CLEAR(found);
    }
    return found;
}

static PyModuleDef *definition(const char *name) {
    for (size_t i = 0; i < COUNT; i++)
        if (!strcmp(name, kernels[i].name)) return (PyModuleDef *)kernels[i].start();
    PyErr_Format(PyExc_ImportError, "%s is not one of keystore's kernels", name);
    return NULL;
}

static PyObject *create(PyObject *self, PyObject *arguments) {
    const char *name;
    PyObject *spec;
    if (!PyArg_ParseTuple(arguments, "sO", &name, &spec)) return NULL;
    PyModuleDef *found = definition(name);
    return found ? PyModule_FromDefAndSpec(found, spec) : NULL;
}

static PyObject *execute(PyObject *self, PyObject *module) {
    PyModuleDef *found = PyModule_GetDef(module);
    if (!found) return PyErr_Format(PyExc_ImportError, "%R is not a kernel", module);
    if (PyModule_ExecDef(module, found) < 0) return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"names", names, METH_NOARGS, "The full names of the kernels."},
    {"create", create, METH_VARARGS, "Make the module of a name and a spec."},
    {"execute", execute, METH_O, "Run a module's top level."},
    {NULL},
};

static PyModuleDef library = {PyModuleDef_HEAD_INIT, "library", NULL, 0, methods};

PyMODINIT_FUNC PyInit_library(void) { return PyModuleDef_Init(&library); }
