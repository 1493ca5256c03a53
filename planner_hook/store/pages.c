/*
 * pages.c
 *	  Reading rows from a heap's pages, with no predicate lock and no serialization failure.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "store/store.h"

Buffer
qs_lock_page(Relation heap, BlockNumber block)
{
	Buffer		buffer;

	CHECK_FOR_INTERRUPTS();
	buffer = ReadBuffer(heap, block);
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	return buffer;
}

/* Point a tuple at an item of a locked page, if that is a row which the snapshot sees. */
bool
qs_find_row(Relation heap, Snapshot snapshot, Buffer buffer, OffsetNumber offset, HeapTuple row)
{
	Page		page = BufferGetPage(buffer);
	ItemId		item;

	if (offset < FirstOffsetNumber || offset > PageGetMaxOffsetNumber(page))
		return false;
	item = PageGetItemId(page, offset);
	if (!ItemIdIsNormal(item))
		return false;
	row->t_data = (HeapTupleHeader) PageGetItem(page, item);
	row->t_len = ItemIdGetLength(item);
	row->t_tableOid = RelationGetRelid(heap);
	ItemPointerSet(&row->t_self, BufferGetBlockNumber(buffer), offset);
	return HeapTupleSatisfiesVisibility(row, snapshot, buffer);
}

/* Return a copy of the row, or NULL if the statement's snapshot does not see it. */
HeapTuple
qs_fetch_row(Relation heap, BlockNumber pages, ItemPointer tid)
{
	HeapTuple	copy = NULL;
	HeapTupleData found;
	Buffer		buffer;

	if (!ItemPointerIsValid(tid) || ItemPointerGetBlockNumber(tid) >= pages)
		return NULL;
	buffer = qs_lock_page(heap, ItemPointerGetBlockNumber(tid));
	if (qs_find_row(heap, GetActiveSnapshot(), buffer, ItemPointerGetOffsetNumber(tid), &found))
		copy = heap_copytuple(&found);
	UnlockReleaseBuffer(buffer);
	return copy;
}
