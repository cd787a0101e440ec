package router

import (
	"testing"
	"time"
)

func TestARecordIsHeldLongEnoughAndNoLonger(t *testing.T) {
	d, start := duplicates{hold: duplicateHold}, time.Unix(1000, 0)
	for second := range uint16(200) {
		d.age(start.Add(time.Duration(second) * time.Second))
		if !d.add(record{seq: second}) || second >= 30 && d.add(record{seq: second - 30}) || d.has(record{seq: second - 61}) {
			t.Fatalf("at second %d", second)
		}
	}
}

func TestAFloodOfRecordsIsBounded(t *testing.T) {
	d := duplicates{hold: duplicateHold}
	for n := range uint32(2*maxDuplicates + 10) {
		d.age(time.Unix(1000, 0))
		d.add(record{tag: n})
	}
	if held := len(d.young) + len(d.old); held != maxDuplicates+10 {
		t.Errorf("%d records", held)
	}
}
