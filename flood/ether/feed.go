package ether

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/internal/unixsock"
)

const (
	maxClients = 64
	maxLine    = 256
	// A client is read at no more than lineBatch lines in each batchTime.
	lineBatch = 100
	batchTime = 10 * time.Millisecond
	// answerWait is how long an error may wait for a client that does not read.
	answerWait  = 50 * time.Millisecond
	acceptPause = 100 * time.Millisecond
)

var errLongLine = fmt.Errorf("the line is longer than %d bytes", maxLine)

// A feed is a socket on which radios write lines of "NEIGHBOUR QUALITY [INTERFACE]".
// The Port's lock guards its fields.
type feed struct {
	path       string
	listener   *net.UnixListener
	clients    map[*net.UnixConn]struct{}
	complained time.Time
}

// SetFeed listens for readings of link quality on a Unix socket, or on none if
// path is empty. After an error the earlier socket is still in use.
func (p *Port) SetFeed(path string) (err error) {
	p.do(func(time.Time) {
		if p.feed != nil && p.feed.path == path {
			return
		}
		var next *feed
		if path != "" {
			next = &feed{path: path, clients: map[*net.UnixConn]struct{}{}}
			if next.listener, err = unixsock.Listen(path); err != nil {
				err = fmt.Errorf("quality feed %s: %w", path, err)
				return
			}
			p.workers.Go(func() { p.accept(next) })
		}
		p.replaceFeed(next)
	})
	return err
}

func (p *Port) replaceFeed(next *feed) {
	if p.feed != nil {
		_ = p.feed.listener.Close()
		for conn := range p.feed.clients {
			_ = conn.Close()
		}
	}
	p.feed = next
}

func (p *Port) accept(f *feed) {
	for {
		conn, err := f.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptPause) // There may be no descriptor to spare.
			continue
		}
		if err := p.admit(f, conn); err != nil {
			answer(conn, err)
			_ = conn.Close()
			continue
		}
		done := make(chan struct{})
		p.workers.Go(func() {
			defer close(done)
			p.serve(f, conn)
			p.do(func(time.Time) { delete(f.clients, conn) })
			_ = conn.Close()
		})
		// A script may connect anew for each reading, and their order is the trend.
		select {
		case <-done:
		case <-time.After(batchTime):
		}
	}
}

func (p *Port) admit(f *feed, conn *net.UnixConn) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.feed != f:
		return errors.New("the feed has closed")
	case !unixsock.Admits(f.path, conn):
		return errors.New("only root and the agent's user may write here")
	case len(f.clients) == maxClients:
		return fmt.Errorf("there are already %d clients", maxClients)
	}
	f.clients[conn] = struct{}{}
	return nil
}

// answer tells a client of an error, and reports whether it is still listening.
func answer(conn *net.UnixConn, problem error) bool {
	_ = conn.SetWriteDeadline(time.Now().Add(answerWait))
	_, err := fmt.Fprintf(conn, "error: %v\n", problem)
	return err == nil
}

func (p *Port) serve(f *feed, conn *net.UnixConn) {
	lines, listening, began := bufio.NewReaderSize(conn, maxLine+len("\r\n")), true, time.Now()
	for number := 1; ; number++ {
		line, err := readLine(lines)
		if errors.Is(err, io.EOF) {
			return
		}
		p.do(func(now time.Time) {
			if err == nil {
				err = p.take(now, line)
			}
			if err != nil {
				err = fmt.Errorf("line %d: %w", number, err)
				p.refuse(now, f, err)
			}
		})
		if err != nil && listening {
			listening = answer(conn, err)
		}
		if number%lineBatch == 0 {
			time.Sleep(batchTime - time.Since(began))
			began = time.Now()
		}
	}
}

// readLine returns a line, errLongLine once it has skipped one, or io.EOF. The
// last line needs no line end.
func readLine(r *bufio.Reader) ([]byte, error) {
	line, err := r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		for errors.Is(err, bufio.ErrBufferFull) {
			time.Sleep(batchTime / lineBatch)
			_, err = r.ReadSlice('\n')
		}
		return nil, errLongLine
	}
	if len(line) == 0 || errors.Is(err, net.ErrClosed) {
		return nil, io.EOF
	}
	return line, nil
}

func (p *Port) refuse(now time.Time, f *feed, err error) {
	p.badReadings++
	if now.Sub(f.complained) > complainEvery {
		f.complained = now
		p.log.Warn("ignoring a line of the quality feed", "feed", f.path, "error", err)
	}
}

func (p *Port) take(now time.Time, line []byte) error {
	r, err := parseReading(line, p.links)
	if err != nil || r.neighbor == "" {
		return err
	}
	if err = p.node.Report(now, r.neighbor, r.link, r.quality); err == nil {
		p.readings++
	}
	return err
}

type reading struct {
	neighbor ident.Router
	link     ident.IfIndex
	quality  float64
}

// parseReading returns the zero reading for a line that is blank or a comment.
func parseReading(line []byte, links []netif.Interface) (r reading, err error) {
	text, err := textfile.Decode("", line)
	if err != nil {
		return r, errors.New("the line is not UTF-8 text")
	}
	for _, words := range textfile.Fields(text) {
		if r.neighbor != "" || len(words) < 2 || len(words) > 3 {
			return r, errors.New(`want "NEIGHBOUR QUALITY" or "NEIGHBOUR QUALITY INTERFACE"`)
		}
		r.neighbor = ident.Router(words[0])
		if r.quality, err = strconv.ParseFloat(words[1], 64); err != nil {
			return r, fmt.Errorf("the quality %q is not a number between 0 and 1", words[1])
		}
		if len(words) == 3 {
			i := slices.IndexFunc(links, func(l netif.Interface) bool { return l.Name == words[2] })
			if i < 0 {
				return r, fmt.Errorf("the agent runs on no interface %q", words[2])
			}
			r.link = links[i].Index
		}
	}
	return r, nil
}
