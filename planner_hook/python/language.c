/*
 * language.c
 *	  The handler of the language in which the public functions are written.
 *
 * That is PL/Python, with our package imported first and with plain errors.
 * PL/Python's handler finds a function's body by its OID, and does not ask
 * which language it is declared in.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_language.h"
#include "utils/syscache.h"

#include "python/python.h"

PG_FUNCTION_INFO_V1(qs_call_handler);

static PGFunction
plpython_handler(void)
{
	static FmgrInfo handler;

	/* A library is never unloaded, so its address stays good. */
	if (handler.fn_addr == NULL)
		fmgr_info(GetSysCacheOid1(LANGNAME, Anum_pg_language_lanplcallfoid,
								  CStringGetDatum("plpython3u")), &handler);
	return handler.fn_addr;
}

Datum
qs_call_handler(PG_FUNCTION_ARGS)
{
	qs_python_start();
	return qs_call_plainly(plpython_handler(), fcinfo);
}
