/*
 * node_counter.c
 *	  Noticing whether a plan's node was run to its end.
 *
 * Only then is its count complete.  We watch for just that, so nothing depends
 * on knowing which parents stop early.
 */
#include "postgres.h"

#include "executor/executor.h"

#include "lessons/lessons.h"

static TupleTableSlot *
run_counted(PlanState *node)
{
	QsNodeCounter *counter = (QsNodeCounter *) node->instrument;
	bool		is_starting = !counter->instrument.running;
	TupleTableSlot *slot;

	counter->starts += is_starting;
	slot = counter->run(node);

	/* A rescan resets tuplecount, so this is one run from the start to the end. */
	if (TupIsNull(slot) && counter->ends < counter->starts && counter->ends++ == 0)
		counter->first_rows = counter->instrument.tuplecount;
	return slot;
}

/*
 * Return the counter of a node that has not yet run.  Such a node picks its wrapper
 * on the first call: with an instrument, one that counts the rows of ExecProcNodeReal.
 * A parallel hash join later replaces that, and so never seems to start.
 */
QsNodeCounter *
qs_count_node(PlanState *node)
{
	QsNodeCounter *counter;

	if (node->ExecProcNodeReal == run_counted)
		return (QsNodeCounter *) node->instrument;
	Assert(node->ExecProcNode != node->ExecProcNodeReal);
	counter = MemoryContextAllocZero(node->state->es_query_cxt, sizeof(QsNodeCounter));
	if (node->instrument != NULL)
		counter->instrument = *node->instrument;
	else
		InstrInit(&counter->instrument, INSTRUMENT_ROWS);
	node->instrument = &counter->instrument;
	counter->run = node->ExecProcNodeReal;
	node->ExecProcNodeReal = run_counted;
	return counter;
}
