package cp

import (
	"context"

	"github.com/magnalium/magnalium/internal/fib"
)

// A Sink takes what a source reads. Its methods may block, which holds the
// source back. A source makes one call at a time, and never touches an update
// that it has handed over.
type Sink interface {
	Update(fib.Update)
	Status(Status)
}

// Status is the health of a source.
type Status struct {
	// Ready means that the sink has been given the plane's rules.
	Ready bool
	// Problem says what is wrong, or is empty.
	Problem string
}

// A Source follows one plane's rules.
type Source interface {
	// Run feeds sink until ctx ends, and then returns nil.
	Run(ctx context.Context, sink Sink) error
}
