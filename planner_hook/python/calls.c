/*
 * calls.c
 *	  Calling the extension's PL/Python functions.
 *
 * The calls go through the function manager, which checks no privileges, so
 * the functions need not be executable by anyone.  Those that planning needs
 * take the shorter way of direct.c while they can.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "python/python.h"

#define MAX_ARGUMENTS QS_REPAIR_ARGUMENTS

PG_FUNCTION_INFO_V1(qs_start);

static bool started = false;	/* through PL/Python */
static bool answered = false;	/* directly */

static NullableDatum
present(Datum value)
{
	return (NullableDatum) {.value = value, .isnull = false};
}

static NullableDatum
text_or_null(const char *string)
{
	if (string == NULL)
		return (NullableDatum) {.isnull = true};
	return present(CStringGetTextDatum(string));
}

/* Call a function that returns text or bytea.  Return NULL for a null. */
static struct varlena *
call(const char *name, Oid result_type, int nargs, const Oid *types, const NullableDatum *args)
{
	LOCAL_FCINFO(fcinfo, MAX_ARGUMENTS);
	FmgrInfo	function;
	Datum		result;
	Oid			oid;

	oid = GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(name),
						  PointerGetDatum(buildoidvector(types, nargs)),
						  ObjectIdGetDatum(get_namespace_oid(QS_SCHEMA, false)));
	if (!OidIsValid(oid) || get_func_rettype(oid) != result_type)
		ereport(ERROR,
				(errcode(ERRCODE_UNDEFINED_FUNCTION),
				 errmsg("function %s.%s is missing or has been changed", QS_SCHEMA, name)));

	fmgr_info(oid, &function);
	InitFunctionCallInfoData(*fcinfo, &function, nargs, InvalidOid, NULL, NULL);
	memcpy(fcinfo->args, args, nargs * sizeof(NullableDatum));
	result = qs_call_plainly(function.fn_addr, fcinfo);
	return fcinfo->isnull ? NULL : PG_DETOAST_DATUM(result);
}

/* Return about how many milliseconds an estimate or a review would lose by being this connection's first. */
double
qs_python_start_time(void)
{
	return started || answered ? 0 : qs_may_call_directly() ? 1 : 40;
}

/* Start PL/Python and import the package, once in a connection. */
void
qs_python_start(void)
{
	if (!started)
	{
		Oid			types[] = {TEXTOID, INT4OID};
		NullableDatum args[2];

		qs_close_direct_calls();
		qs_inherit_interpreter();
		args[0] = text_or_null(qs_python_home());
		args[1] = present(Int32GetDatum(QS_PROTOCOL));
		call("_import", TEXTOID, lengthof(types), types, args);
		started = true;
	}
}

/* Start PL/Python, unless estimates and reviews can do without. */
void
qs_python_prepare(void)
{
	static bool checked = false;

	if (!checked && !qs_has_current_modules())
		qs_close_direct_calls();
	checked = true;
	if (!qs_may_call_directly())
		qs_python_start();
}

/* Return false if the call is still to be made through PL/Python. */
static bool
ask_directly(QsDirectFunction function, const char *word, const bytea *data, bytea **result)
{
	qs_python_prepare();
	if (qs_call_directly(function, word, data, result))
		return answered = true;
	CHECK_FOR_INTERRUPTS();
	return false;
}

/* Stop the statement's clock while Python starts, which a connection pays only once. */
void
qs_start_python_for(QsPlanning *planning)
{
	instr_time	start;

	INSTR_TIME_SET_CURRENT(start);
	qs_python_prepare();
	qs_refund_time(planning, start);
}

Datum
qs_start(PG_FUNCTION_ARGS)
{
	qs_python_start();
	PG_RETURN_VOID();
}

/* Return where the parts of a synopsis are, or NULL if it is unusable.  The arguments are version 1.0's. */
bytea *
qs_python_check_synopsis(Oid relid, bytea *data)
{
	Oid			types[] = {INT8OID, BYTEAOID, BOOLOID};
	NullableDatum args[3];
	bytea	   *message;

	if (ask_directly(QS_DIRECT_DESCRIBE, NULL, data, &message))
		return message;
	qs_python_start();
	args[0] = present(Int64GetDatum(relid));
	args[1] = present(PointerGetDatum(data));
	args[2] = present(BoolGetDatum(false));
	return call("_load_synopsis", BYTEAOID, lengthof(types), types, args);
}

static struct varlena *
call_on_bytes(const char *name, Oid result_type, bytea *bytes)
{
	Oid			type = BYTEAOID;
	NullableDatum argument = present(PointerGetDatum(bytes));

	qs_python_start();
	return call(name, result_type, 1, &type, &argument);
}

/* Return why a synopsis is unusable, or NULL. */
text *
qs_python_synopsis_fault(bytea *data)
{
	return call_on_bytes("_synopsis_fault", TEXTOID, data);
}

/* Return the reply to a request, or NULL if Python has nothing to add. */
bytea *
qs_python_estimate(bytea *request)
{
	Oid			types[] = {TEXTOID, BYTEAOID};
	NullableDatum args[2];
	bytea	   *reply;

	qs_count(QS_PYTHON_CALL, 1);
	if (ask_directly(QS_DIRECT_ESTIMATE, qs_method_name(), request, &reply))
		return reply;
	qs_python_start();
	args[0] = text_or_null(qs_method_name());
	args[1] = present(PointerGetDatum(request));
	return call("_estimate", BYTEAOID, lengthof(types), types, args);
}

/* Return the guard's verdict on a statement. */
bytea *
qs_python_review(bytea *request)
{
	bytea	   *reply;

	if (ask_directly(QS_DIRECT_REVIEW, NULL, request, &reply))
		return reply;
	return call_on_bytes("_review", BYTEAOID, request);
}

/* Take the arguments of quotsel.repair(), with bytes for its arrays.  Return a QsRepairMessage and more. */
bytea *
qs_python_repair(const NullableDatum *args)
{
	Oid			types[QS_REPAIR_ARGUMENTS] = {BYTEAOID, BYTEAOID, TEXTOID, FLOAT8OID, BYTEAOID, TEXTOID, TEXTOID};

	qs_python_start();
	return call("_repair", BYTEAOID, lengthof(types), types, args);
}

/* The function has kept the name that it has in version 1.0 of the extension. */
char *
qs_python_write(const char *action, Oid relid, const char *arguments, const char *observations)
{
	Oid			types[] = {TEXTOID, OIDOID, TEXTOID, TEXTOID};
	NullableDatum args[4];
	text	   *result;

	qs_python_start();
	args[0] = text_or_null(action);
	args[1] = present(ObjectIdGetDatum(relid));
	args[2] = text_or_null(arguments);
	args[3] = text_or_null(observations);
	result = call("_steward", TEXTOID, lengthof(types), types, args);
	return result != NULL ? text_to_cstring(result) : NULL;
}
