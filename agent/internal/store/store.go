// Package store holds what an agent has published. One goroutine writes, and any
// number read snapshots and wait for events without holding the writer up.
package store

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/hashicorp/go-memdb"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/internal/ident"
)

// keptEvents is how many of the latest events a reader can have.
const keptEvents = 1000

const (
	tableState  = "state"
	tableEvents = "events"
	indexID     = "id"
)

// A State is the agent at one moment. Nobody changes it once it is published.
// It is a single row: the tables in it are snapshots already, and a row for each
// of 100,000 prefixes would cost more than the tables themselves.
type State struct {
	Tables  *router.Snapshot
	Sources map[ident.Plane]Source
	// ReloadError is why the last reload was refused, if it was.
	ReloadError            string
	Reloads, FailedReloads uint64
	// Threshold is the quality below which a link is weak.
	Threshold float64
	// Version differs for each state that is published, across restarts too.
	Version uint64
}

// A Source is the health of the door through which a plane's rules come.
type Source struct {
	Name    string
	Ready   bool
	Problem string
	Process *report.Process
	Limits  *report.Limits
}

// A Store is the published state and the latest events.
type Store struct {
	db           *memdb.MemDB
	seq, version uint64
}

// New returns a store that holds a first state.
func New(first *State) *Store {
	table := func(name string, by memdb.Indexer) *memdb.TableSchema {
		return &memdb.TableSchema{Name: name, Indexes: map[string]*memdb.IndexSchema{indexID: {Name: indexID, Unique: true, Indexer: by}}}
	}
	db, err := memdb.NewMemDB(&memdb.DBSchema{Tables: map[string]*memdb.TableSchema{
		tableState:  table(tableState, &memdb.ConditionalIndex{Conditional: func(any) (bool, error) { return true, nil }}),
		tableEvents: table(tableEvents, &memdb.UintFieldIndex{Field: "Seq"}),
	}})
	must(err)
	s := &Store{db: db, version: rand.Uint64()}
	s.Publish(first, nil)
	return s
}

// must is for errors that only a mistake in the fixed schema can cause.
func must(err error) {
	if err != nil {
		panic(fmt.Errorf("the store's schema is wrong: %w", err))
	}
}

// Publish replaces the state, and numbers and adds the events, all at once.
func (s *Store) Publish(state *State, events []report.Event) {
	s.version++
	numbered := *state
	numbered.Version = s.version
	txn := s.db.Txn(true)
	must(txn.Insert(tableState, &numbered))
	for _, e := range events {
		s.seq++
		e.Seq = s.seq
		must(txn.Insert(tableEvents, &e))
		if s.seq > keptEvents {
			must(txn.Delete(tableEvents, &report.Event{Seq: s.seq - keptEvents}))
		}
	}
	txn.Commit()
}

// State returns the latest state.
func (s *Store) State() *State {
	row, err := s.db.Txn(false).First(tableState, indexID, true)
	must(err)
	return row.(*State)
}

// Events returns the events from seq onwards that are still kept.
func (s *Store) Events(seq uint64) []report.Event {
	rows, err := s.db.Txn(false).LowerBound(tableEvents, indexID, seq)
	must(err)
	events := []report.Event{}
	for row := rows.Next(); row != nil; row = rows.Next() {
		events = append(events, *row.(*report.Event))
	}
	return events
}

// Await is Events, but waits until there is one or ctx ends.
func (s *Store) Await(ctx context.Context, seq uint64) []report.Event {
	for {
		all, err := s.db.Txn(false).Get(tableEvents, indexID)
		must(err)
		if events := s.Events(seq); len(events) > 0 {
			return events
		}
		select {
		case <-all.WatchCh():
		case <-ctx.Done():
			return nil
		}
	}
}
