/*
 * direct.c
 *	  Calling the inherited interpreter's functions that need no database.
 *
 * PL/Python compiles a function's body in each connection, and a compiler touches
 * so many of the postmaster's pages that this takes longer than a whole estimate.
 * So until a connection needs PL/Python for something else, we call what those
 * bodies would call.  These functions change nothing but caches.  If one raises
 * an exception or is interrupted, the caller repeats it through PL/Python, which
 * reports that in the usual way.
 *
 * This assumes that PL/Python never releases the interpreter's lock.
 */
#include "postgres.h"

#include <dlfcn.h>

#include "miscadmin.h"
#include "utils/memutils.h"

#include "python/python.h"

typedef struct PyObject PyObject;

/* These are of Python's stable ABI, so the build needs none of its headers. */
static struct
{
	PyObject   *(*PyImport_ImportModule) (const char *name);
	PyObject   *(*PyObject_GetAttrString) (PyObject *object, const char *name);
	PyObject   *(*PyObject_CallFunctionObjArgs) (PyObject *function,...);
	PyObject   *(*PyUnicode_FromString) (const char *string);
	PyObject   *(*PyBytes_FromStringAndSize) (const char *bytes, ssize_t size);
	int			(*PyBytes_AsStringAndSize) (PyObject *object, char **bytes, ssize_t *size);
	void		(*Py_DecRef) (PyObject *object);
	void		(*PyErr_Clear) (void);
	int			(*PyGC_Disable) (void);
	int			(*PyGC_Enable) (void);
	PyObject   *_Py_NoneStruct;
}			api;

#define FIND(name) ((api.name = dlsym(RTLD_DEFAULT, #name)) != NULL)

/* By QsDirectFunction, as pg_quotsel.server.planner names them. */
static const char *const names[] = {"estimate", "review", "describe"};
static PyObject *functions[lengthof(names)];
static bool is_open = false;

/* The kernels read this once they have called cancel_kernel(). */
static int64 *cancelled = NULL;

static void
cancel_kernel(void)
{
	*cancelled = 1;
}

/* Return the arguments of preload.prepare(), which sets our pointer if direct calls can be made. */
char *
qs_preload_arguments(void)
{
	return psprintf("%d, " UINT64_FORMAT ", " UINT64_FORMAT,
					QS_PROTOCOL, (uint64) (uintptr_t) cancel_kernel, (uint64) (uintptr_t) &cancelled);
}

/* The postmaster calls this after preload.prepare(). */
void
qs_open_direct_calls(void)
{
	PyObject   *module;

	if (cancelled == NULL ||
		!(FIND(PyImport_ImportModule) && FIND(PyObject_GetAttrString) && FIND(PyObject_CallFunctionObjArgs) &&
		  FIND(PyUnicode_FromString) && FIND(PyBytes_FromStringAndSize) && FIND(PyBytes_AsStringAndSize) &&
		  FIND(Py_DecRef) && FIND(PyErr_Clear) && FIND(PyGC_Disable) && FIND(PyGC_Enable) && FIND(_Py_NoneStruct)))
		return;

	module = api.PyImport_ImportModule("pg_quotsel.server.planner");
	is_open = module != NULL;
	for (int i = 0; is_open && i < lengthof(names); i++)
		is_open = (functions[i] = api.PyObject_GetAttrString(module, names[i])) != NULL;
	api.Py_DecRef(module);
	api.PyErr_Clear();
}

/* Call this before PL/Python takes the interrupts over, since it serves them by running a query. */
void
qs_close_direct_calls(void)
{
	is_open = false;
}

bool
qs_may_call_directly(void)
{
	return is_open;
}

/* Return function([word,] data), or NULL with an exception set. */
static PyObject *
call_function(PyObject *function, const char *word, const bytea *data)
{
	PyObject   *bytes = api.PyBytes_FromStringAndSize(VARDATA_ANY(data), VARSIZE_ANY_EXHDR(data));
	PyObject   *string = bytes != NULL && word != NULL ? api.PyUnicode_FromString(word) : NULL;
	PyObject   *result = NULL;

	if (string != NULL)
		result = api.PyObject_CallFunctionObjArgs(function, string, bytes, NULL);
	else if (bytes != NULL && word == NULL)
		result = api.PyObject_CallFunctionObjArgs(function, bytes, NULL);
	api.Py_DecRef(string);
	api.Py_DecRef(bytes);
	return result;
}

/* Copy bytes or None, and return false for anything else.  An error here would leak the object. */
static bool
copy_result(PyObject *object, bytea **result)
{
	char	   *bytes;
	ssize_t		size;

	*result = NULL;
	if (object == api._Py_NoneStruct)
		return true;
	if (api.PyBytes_AsStringAndSize(object, &bytes, &size) != 0 || !AllocSizeIsValid(VARHDRSZ + size) ||
		(*result = palloc_extended(VARHDRSZ + size, MCXT_ALLOC_NO_OOM)) == NULL)
		return false;
	SET_VARSIZE(*result, VARHDRSZ + size);
	memcpy(VARDATA(*result), bytes, size);
	return true;
}

/* Set the result, to NULL for None.  Return false if the call must go through PL/Python. */
bool
qs_call_directly(QsDirectFunction function, const char *word, const bytea *data, bytea **result)
{
	PyObject   *object;
	bool		was_collecting;
	bool		answered;

	if (!is_open)
		return false;

	/* A collection could run a user's finalizer, and plpy works only inside PL/Python.  We make no cycles. */
	was_collecting = api.PyGC_Disable();
	object = call_function(functions[function], word, data);
	answered = object != NULL && !*cancelled && copy_result(object, result);
	api.Py_DecRef(object);
	if (!answered)
	{
		api.PyErr_Clear();
		*cancelled = 0;
	}
	if (was_collecting)
		api.PyGC_Enable();
	return answered;
}
