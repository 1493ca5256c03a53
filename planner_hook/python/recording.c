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
	MemoryContext before = MemoryContextSwitchTo(recording->memory);
	ListCell   *cell;

	Assert(serial != 0);
	recording->addresses = list_append_unique_ptr(recording->addresses, unconstify(char *, data));
	MemoryContextSwitchTo(before);
	foreach(cell, recording->messages)
		if (((QsRecorded *) lfirst(cell))->serial == serial)
			return;
	keep(recording, serial, data, size, NULL);
}

/* The request is spent.  Its pointers to synopses are wiped, since no user may learn an address in the server. */
void
qs_record_request(QsRecording *recording, bytea *request, const bytea *reply)
{
	for (Size at = VARHDRSZ; at + sizeof(int64) <= VARSIZE(request); at += sizeof(int64))
	{
		int64		word;

		memcpy(&word, (char *) request + at, sizeof(word));
		if (list_member_ptr(recording->addresses, (void *) (uintptr_t) word))
			memset((char *) request + at, 0, sizeof(word));
	}
	keep(recording, 0, VARDATA(request), VARSIZE(request) - VARHDRSZ, reply);
}
