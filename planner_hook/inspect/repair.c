/*
 * repair.c
 *	  The arguments and the rows of quotsel.repair(), whose work is Python's.
 *
 * PL/Python converts each array element and each result through text, and that
 * took five times as long as repairing a few dozen facts.  So they cross as bytes.
 */
#include "postgres.h"

#include <math.h>

#include "funcapi.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "python/python.h"

PG_FUNCTION_INFO_V1(qs_repair);

enum
{
	CONJUNCTS, SELECTIVITIES, METHOD, TOLERANCE, WEIGHTS, DEVICE, ALGORITHM
};

static const char *const argument_names[QS_REPAIR_ARGUMENTS] = {
	"conjuncts", "selectivities", "method", "tolerance", "weights", "device", "algorithm"
};

static bytea *
elements_of(FunctionCallInfo fcinfo, int argument, Size element_size)
{
	ArrayType  *array = PG_GETARG_ARRAYTYPE_P(argument);

	if (ARR_NDIM(array) > 1)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("%s must have one dimension", argument_names[argument])));
	if (array_contains_nulls(array))
		ereport(ERROR,
				(errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				 errmsg("%s must not contain nulls", argument_names[argument])));
	return qs_bytea_of(ARR_DATA_PTR(array), ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array)) * element_size);
}

Datum
qs_repair(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	NullableDatum arguments[QS_REPAIR_ARGUMENTS];
	bytea	   *conjuncts;
	bytea	   *given;
	bytea	   *reply;
	QsRepairMessage outcome;
	Datum		status;
	Datum		algorithm;
	Size		count;

	for (int i = 0; i < QS_REPAIR_ARGUMENTS; i++)
	{
		arguments[i] = fcinfo->args[i];
		if (PG_ARGISNULL(i) && i != WEIGHTS)
			ereport(ERROR,
					(errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("%s must not be null", argument_names[i])));
	}
	arguments[CONJUNCTS].value = PointerGetDatum(conjuncts = elements_of(fcinfo, CONJUNCTS, sizeof(int32)));
	arguments[SELECTIVITIES].value = PointerGetDatum(given = elements_of(fcinfo, SELECTIVITIES, sizeof(double)));
	if (!PG_ARGISNULL(WEIGHTS))
		arguments[WEIGHTS].value = PointerGetDatum(elements_of(fcinfo, WEIGHTS, sizeof(double)));

	/* Python refuses arrays of unequal lengths. */
	reply = qs_python_repair(arguments);
	count = (VARSIZE(conjuncts) - VARHDRSZ) / sizeof(int32);
	if (reply == NULL || VARSIZE(given) != VARHDRSZ + count * sizeof(double) ||
		VARSIZE(reply) != VARSIZE(given) + sizeof(outcome))
		elog(ERROR, "the solver's reply is malformed");
	memcpy(&outcome, VARDATA(reply), sizeof(outcome));
	status = CStringGetTextDatum(pnstrdup(outcome.status, sizeof(outcome.status)));
	algorithm = CStringGetTextDatum(pnstrdup(outcome.algorithm, sizeof(outcome.algorithm)));

	InitMaterializedSRF(fcinfo, MAT_SRF_USE_EXPECTED_DESC);
	for (Size i = 0; i < count; i++)
	{
		double		before;
		double		after;
		double		quotient;

		/* A bytea's doubles are not aligned. */
		memcpy(&before, VARDATA(given) + i * sizeof(double), sizeof(double));
		memcpy(&after, VARDATA(reply) + sizeof(outcome) + i * sizeof(double), sizeof(double));
		quotient = before == after ? 1 : Min(before, after) == 0 ? INFINITY : Max(before, after) / Min(before, after);
		{
			Datum		values[] = {
				Int32GetDatum(((int32 *) VARDATA(conjuncts))[i]), Float8GetDatum(before), Float8GetDatum(after),
				Float8GetDatum(quotient), status, Float8GetDatum(outcome.gap), algorithm
			};
			bool		nulls[lengthof(values)] = {false};

			tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
		}
	}
	return (Datum) 0;
}
