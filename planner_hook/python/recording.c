/*
 * recording.c
 *	  Keeping copies of a planning's requests, replies and synopses.
 *
 * The copies are in the recording's own memory, since the planner may make a
 * request in a context that it then throws away.
 */
#include "postgres.h"

#include "python/python.h"

static void
keep(QsRecording *recording, uint64 serial, const char *data, Size size, const bytea *reply)
{
	MemoryContext before = MemoryContextSwitchTo(recording->memory);
	QsRecorded *message = palloc(sizeof(QsRecorded));

	message->serial = serial;
	message->data = qs_bytea_of(data, size);
	message->reply = reply != NULL ? qs_bytea_of(VARDATA(reply), VARSIZE(reply) - VARHDRSZ) : NULL;
	recording->messages = lappend(recording->messages, message);
	MemoryContextSwitchTo(before);
}

/* Note a table that a request tells of. */
void
qs_record_table(QsRecording *recording, Oid relid)
{
	MemoryContext before = MemoryContextSwitchTo(recording->memory);

	recording->tables = list_append_unique_oid(recording->tables, relid);
	MemoryContextSwitchTo(before);
}

void
qs_record_synopsis(QsRecording *recording, uint64 serial, const char *data, Size size)
{
	ListCell   *cell;

	Assert(serial != 0);
	foreach(cell, recording->messages)
		if (((QsRecorded *) lfirst(cell))->serial == serial)
			return;
	keep(recording, serial, data, size, NULL);
}

void
qs_record_request(QsRecording *recording, const bytea *request, const bytea *reply)
{
	keep(recording, 0, VARDATA(request), VARSIZE(request) - VARHDRSZ, reply);
}
