/*
 * override.c
 *	  Row counts from outside, for experiments: injected, or a user's estimator.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "parser/parse_func.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/plancache.h"
#include "utils/regproc.h"

#include "scan/scan.h"

PG_FUNCTION_INFO_V1(qs_inject);
PG_FUNCTION_INFO_V1(qs_clear_injections);

typedef struct Injection
{
	List	   *aliases;		/* sorted */
	double		rows;
} Injection;

typedef struct Consultation
{
	QsLevel    *level;
	Relids		relids;
	double		rows;			/* the planner's on the way in */
} Consultation;

static MemoryContext injection_memory = NULL;
static List *injections = NIL;

pg_attribute_hot bool
qs_has_overrides(void)
{
	return injections != NIL || qs_estimator[0] != '\0';
}

static int
alphabetically(const ListCell *a, const ListCell *b)
{
	return strcmp(lfirst(a), lfirst(b));
}

/* Sorts the aliases. */
static Injection *
find_injection(List *aliases)
{
	ListCell   *cell;

	list_sort(aliases, alphabetically);
	foreach(cell, injections)
	{
		Injection  *injection = lfirst(cell);
		bool		same = list_length(injection->aliases) == list_length(aliases);

		for (int i = 0; same && i < list_length(aliases); i++)
			same = strcmp(list_nth(aliases, i), list_nth(injection->aliases, i)) == 0;
		if (same)
			return injection;
	}
	return NULL;
}

/* Return a negative number if no count was injected for these tables, or for that stage above them. */
double
qs_injected_rows(QsLevel *level, Relids relids, const char *stage)
{
	List	   *aliases;
	Injection  *injection;

	if (injections == NIL)
		return -1;
	aliases = qs_aliases(level, relids);
	injection = find_injection(stage != NULL ? lappend(aliases, pstrdup(stage)) : aliases);
	return injection != NULL ? injection->rows : -1;
}

Datum
qs_inject(PG_FUNCTION_ARGS)
{
	List	   *aliases = NIL;
	Injection  *injection;
	Datum	   *names;
	int			count = 0;

	if (PG_ARGISNULL(0) || PG_ARGISNULL(1))
		ereport(ERROR,
				(errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("aliases and rows must not be null")));
	if (!isfinite(PG_GETARG_FLOAT8(1)) || PG_GETARG_FLOAT8(1) < 0)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("rows must be finite and not negative, not %g", PG_GETARG_FLOAT8(1))));
	deconstruct_array(PG_GETARG_ARRAYTYPE_P(0), TEXTOID, -1, false, TYPALIGN_INT, &names, NULL, &count);
	if (count == 0)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("aliases must not be empty")));
	for (int i = 0; i < count; i++)
		aliases = lappend(aliases, TextDatumGetCString(names[i]));

	if ((injection = find_injection(aliases)) == NULL)
	{
		MemoryContext caller;

		if (injection_memory == NULL)
			injection_memory = AllocSetContextCreate(TopMemoryContext, "pg_quotsel injections",
													 ALLOCSET_SMALL_SIZES);
		caller = MemoryContextSwitchTo(injection_memory);
		injection = palloc0(sizeof(Injection));
		for (int i = 0; i < count; i++)
			injection->aliases = lappend(injection->aliases, pstrdup(list_nth(aliases, i)));
		injections = lappend(injections, injection);
		MemoryContextSwitchTo(caller);
	}
	injection->rows = PG_GETARG_FLOAT8(1);
	ResetPlanCache();
	PG_RETURN_VOID();
}

Datum
qs_clear_injections(PG_FUNCTION_ARGS)
{
	if (injections != NIL)
	{
		injections = NIL;
		MemoryContextReset(injection_memory);
		ResetPlanCache();
	}
	PG_RETURN_VOID();
}

static Oid
find_estimator(void)
{
	Oid			types[] = {TEXTARRAYOID, TEXTOID, FLOAT8OID};
	Oid			function = LookupFuncName(qs_parse_name(qs_estimator), lengthof(types), types, false);

	if (get_func_rettype(function) != FLOAT8OID || get_func_retset(function))
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_FUNCTION_DEFINITION),
				 errmsg("estimator %s must return one float8", qs_estimator)));
	return function;
}

static void
consult(void *arg)
{
	Consultation *consultation = arg;
	char	   *query = qs_count_query(consultation->level, consultation->relids);
	FmgrInfo	function;
	Datum		result;

	LOCAL_FCINFO(fcinfo, 3);

	fmgr_info(find_estimator(), &function);
	InitFunctionCallInfoData(*fcinfo, &function, 3, DEFAULT_COLLATION_OID, NULL, NULL);
	fcinfo->args[0] = (NullableDatum) {qs_text_array(qs_aliases(consultation->level, consultation->relids))};
	fcinfo->args[1] = (NullableDatum) {query != NULL ? CStringGetTextDatum(query) : 0, query == NULL};
	fcinfo->args[2] = (NullableDatum) {Float8GetDatum(consultation->rows)};
	consultation->rows = -1;
	if (query == NULL && function.fn_strict)
		return;

	result = FunctionCallInvoke(fcinfo);
	if (fcinfo->isnull)
		return;
	if (!isfinite(DatumGetFloat8(result)) || DatumGetFloat8(result) < 0)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("it returned %g rows", DatumGetFloat8(result))));
	consultation->rows = DatumGetFloat8(result);
}

/* Return a negative number if there is no estimator, or it has no answer. */
double
qs_estimator_rows(QsLevel *level, Relids relids, double planner_rows)
{
	Consultation consultation = {level, relids, planner_rows};
	double		spent = level->planning->spent;
	char	   *error;

	if (qs_estimator[0] == '\0')
		return -1;

	/* An experiment may take as long as it likes. */
	error = qs_attempt(level->planning, consult, &consultation);
	level->planning->spent = spent;
	if (error == NULL)
		return consultation.rows;

	qs_count(QS_FAILED, 1);
	ereport(WARNING, (errmsg("quotsel.estimator failed: %s", error)));
	return -1;
}
