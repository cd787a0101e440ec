package daemon

import (
	"log/slog"
	"sync"
	"time"
)

// quietTime is how long one kind of problem stays out of the log after it is logged.
const quietTime = 10 * time.Second

// problems logs what goes wrong, at a rate that the wire cannot raise.
type problems struct {
	log *slog.Logger

	mu     sync.Mutex
	logged map[string]time.Time
	latest string
}

// report does nothing if err is nil. what is one of a few constants.
func (p *problems) report(what string, err error) {
	if err == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latest = what + ": " + err.Error()
	if time.Since(p.logged[what]) < quietTime {
		return
	}
	if p.logged == nil {
		p.logged = map[string]time.Time{}
	}
	p.logged[what] = time.Now()
	p.log.Warn(what, "error", err)
}

// insist is report for what an operator caused, and must hear of every time.
func (p *problems) insist(what string, err error) {
	p.mu.Lock()
	delete(p.logged, what)
	p.mu.Unlock()
	p.report(what, err)
}

func (p *problems) last() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.latest
}
