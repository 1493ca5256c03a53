/*
 * errors.c
 *	  Reporting Python's errors as PostgreSQL reports its own.
 *
 * PL/Python puts the exception's class before a message, and a traceback after
 * it.  Both stay on an exception that nobody meant to raise, since that is a
 * fault of ours.
 */
#include "postgres.h"

#include "python/python.h"

/* Return a message without the classes of plpy's exceptions, which nest when SQL calls us back. */
static char *
without_classes(char *message)
{
	while (strncmp(message, "plpy.", strlen("plpy.")) == 0 ||
		   strncmp(message, "spiexceptions.", strlen("spiexceptions.")) == 0)
	{
		char	   *end = strstr(message, ": ");

		if (end == NULL)
			break;
		message = end + strlen(": ");
	}
	return message;
}

/* Call a PL/Python function, or its handler. */
Datum
qs_call_plainly(PGFunction function, FunctionCallInfo fcinfo)
{
	MemoryContext caller = CurrentMemoryContext;
	volatile Datum result = (Datum) 0;

	PG_TRY();
	{
		result = function(fcinfo);
	}
	PG_CATCH();
	{
		ErrorData  *error;

		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		if (error->message == NULL || without_classes(error->message) == error->message)
			PG_RE_THROW();

		/* Throwing it anew collects the context of our callers again. */
		FlushErrorState();
		error->message = without_classes(error->message);
		error->context = NULL;
		ThrowErrorData(error);
	}
	PG_END_TRY();
	return result;
}
