package agent

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/internal/wake"
)

// maxNews bounds the events that wait to be published.
const maxNews = 500

// news is the events that are not published yet.
type news struct {
	events  []report.Event
	skipped int
}

// add keeps half of the room for events other than assignments, which come in
// floods and matter less.
func (n *news) add(e report.Event) {
	if len(n.events) >= maxNews || len(n.events) >= maxNews/2 && e.Kind == report.AssignmentEvent {
		n.skipped++
		return
	}
	n.events = append(n.events, e)
}

// A publisher writes the store and the log in a goroutine of its own, so that a
// slow log cannot hold up routing.
type publisher struct {
	log   *slog.Logger
	store *store.Store
	ready chan struct{}

	mu    sync.Mutex
	state *store.State
	news  news
}

func newPublisher(log *slog.Logger, first *store.State) *publisher {
	return &publisher{log: log, store: store.New(first), ready: make(chan struct{}, 1)}
}

// offer never waits. A state that is overtaken is not published.
func (p *publisher) offer(state *store.State, n news) {
	p.mu.Lock()
	p.state = state
	p.news.skipped += n.skipped
	for _, e := range n.events {
		p.news.add(e)
	}
	p.mu.Unlock()
	wake.Up(p.ready)
}

func (p *publisher) run(ctx context.Context) {
	var lastProblem report.Event
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.ready:
		}
		p.mu.Lock()
		state, n := p.state, p.news
		p.news = news{}
		p.mu.Unlock()

		if n.skipped > 0 {
			n.events = append(n.events, report.Event{Time: time.Now(), Kind: report.AssignmentEvent, Text: fmt.Sprintf("%d more events came too fast to keep", n.skipped)})
		}
		p.store.Publish(state, n.events)
		for _, e := range n.events {
			switch {
			case e.Kind == report.AssignmentEvent:
				p.log.Debug(e.Text)
			case e.Kind != report.ProblemEvent:
				p.log.Info(e.Text)
			case e.Text != lastProblem.Text || e.Time.Sub(lastProblem.Time) > time.Second:
				p.log.Warn(e.Text)
				lastProblem = e
			}
		}
	}
}
