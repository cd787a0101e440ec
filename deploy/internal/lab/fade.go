package lab

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"syscall"
	"time"
)

const (
	// qualityFeed is where every agent listens for readings, each in its own namespace.
	qualityFeed = "@magnalium/quality"
	// Cliff is the quality at which a fading link dies. It is the agents' threshold.
	Cliff = 0.3

	readingInterval = 100 * time.Millisecond
)

// Fade plays two radios that move apart. Their readings fall evenly from 1 to the
// quality to, and go to both agents. The links carry every frame until the readings
// reach Cliff, and from then on are cut silently. It returns the links.
func (l *Lab) Fade(ctx context.Context, s Span, to float64, over time.Duration) ([]Link, error) {
	if !(to >= 0 && to <= 1) || over < 0 {
		return nil, errors.New("a fade needs a quality from 0 to 1, and a time that is not negative")
	}
	links, err := l.eachLink(s, func(port) error { return nil })
	if err != nil {
		return nil, err
	}
	tick := time.NewTicker(readingInterval)
	defer tick.Stop()
	// Steps are counted, so that a busy machine slows the fade and skips no reading.
	steps, dead := max(1, int(over/readingInterval)), false
	for step := 0; ; step++ {
		quality := math.Round(1000*(1-(1-to)*float64(step)/float64(steps))) / 1000
		if quality <= Cliff && !dead {
			if _, err := l.CutSilently(s); err != nil {
				return nil, err
			}
			dead = true
		}
		if err := l.TellQuality(s, quality); err != nil || step == steps {
			return links, err
		}
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-tick.C:
		}
	}
}

// TellQuality gives a reading to the agents at both ends of some links. One that is
// not running misses it, as it would a radio's.
func (l *Lab) TellQuality(s Span, quality float64) error {
	_, err := l.eachLink(s, func(p port) error { return l.tellQuality(p, quality) })
	return err
}

func (l *Lab) tellQuality(p port, quality float64) error {
	for _, way := range []port{p, p.reverse()} {
		err := l.Do(string(way.near.router), func() error {
			conn, err := net.DialTimeout("unix", qualityFeed, patience)
			if err != nil {
				return err
			}
			defer conn.Close()
			_, err = fmt.Fprintf(conn, "%s %.3f %s\n", way.far.router, quality, way.near.name)
			return err
		})
		if err != nil && !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, syscall.EAGAIN) {
			return fmt.Errorf("the quality feed of %s: %w", way.near.router, err)
		}
	}
	return nil
}
