package agent

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/agent/internal/render"
	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/composer"
)

// setsShown is how many sets of a row a table for people lists by default.
const setsShown = 8

// A Client asks a running agent, and prints the answers.
type Client struct {
	// Address is the agent's listen address. If it is "", the one in ConfigFile is
	// used, or else the default.
	Address    string
	ConfigFile string
	// JSON prints the agent's documents as they are, instead of tables.
	JSON bool
	Out  io.Writer
}

// A Filter narrows a table. Its fields are as a user writes them, or empty.
type Filter struct {
	Dst, Plane string
	// All lists every set of a row. JSON always does.
	All bool
}

// A Packet is a header to trace. Its fields are as a user writes them, and only
// Dst is required.
type Packet struct {
	Dst, Src, Proto, DPort, SPort string
}

// ShowPlanes prints what is wrong, if anything, and then the planes.
func (c Client) ShowPlanes(ctx context.Context) error {
	if !c.JSON {
		if err := show(ctx, c, "/healthz", nil, render.Health); err != nil {
			return err
		}
	}
	return show(ctx, c, "/planes", nil, render.Planes)
}

// ShowNeighbors prints the neighbours.
func (c Client) ShowNeighbors(ctx context.Context) error {
	return show(ctx, c, "/neighbors", nil, render.Neighbors)
}

// ShowLEC prints the planes' LEC tables.
func (c Client) ShowLEC(ctx context.Context, f Filter) error {
	if err := c.checkPlane(ctx, f.Plane); err != nil {
		return err
	}
	return show(ctx, c, "/lec", c.query(f), render.LEC)
}

// ShowAssignments prints the assignment table.
func (c Client) ShowAssignments(ctx context.Context, f Filter) error {
	if err := c.checkPlane(ctx, f.Plane, string(composer.Repair), string(composer.Local)); err != nil {
		return err
	}
	return show(ctx, c, "/assignments", c.query(f), render.Assignments)
}

// checkPlane refuses a misspelt plane, whose empty table would pass for an answer.
func (c Client) checkPlane(ctx context.Context, name string, standIns ...string) error {
	if name == "" {
		return nil
	}
	doc, err := fetch[report.Planes](ctx, c, "/planes", nil)
	if err != nil {
		return err
	}
	var names []string
	for _, p := range doc.Planes {
		names = append(names, string(p.Name))
	}
	if names = append(names, standIns...); !slices.Contains(names, name) {
		return fmt.Errorf("%s has no plane %q: choose from [%s]", doc.Router, name, strings.Join(names, ", "))
	}
	return nil
}

func (c Client) query(f Filter) url.Values {
	q := url.Values{"dst": {f.Dst}, "plane": {f.Plane}}
	if !f.All && !c.JSON {
		q.Set("limit", strconv.Itoa(setsShown))
	}
	return q
}

// Trace prints where a packet goes, and why.
func (c Client) Trace(ctx context.Context, p Packet) error {
	q := url.Values{"dst": {p.Dst}, "src": {p.Src}, "proto": {p.Proto}, "dport": {p.DPort}, "sport": {p.SPort}}
	return show(ctx, c, "/trace", q, render.Trace)
}

// Monitor prints the recent events, and then each new one until ctx ends.
func (c Client) Monitor(ctx context.Context) error {
	body, err := c.get(ctx, "/events", url.Values{"follow": {"true"}})
	if err != nil {
		return err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var raw json.RawMessage
		if err := lines.Decode(&raw); err != nil {
			if errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx)) {
				return nil
			}
			return fmt.Errorf("the agent has gone: %w", err)
		}
		if err := emit(c, raw, render.Event); err != nil {
			return err
		}
	}
}

func show[D any](ctx context.Context, c Client, path string, q url.Values, table func(D) string) error {
	raw, err := fetch[json.RawMessage](ctx, c, path, q)
	if err != nil {
		return err
	}
	return emit(c, raw, table)
}

func fetch[D any](ctx context.Context, c Client, path string, q url.Values) (doc D, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	body, err := c.get(ctx, path, q)
	if err != nil {
		return doc, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&doc); err != nil {
		return doc, fmt.Errorf("the answer is not an agent's: %w", err)
	}
	return doc, nil
}

func emit[D any](c Client, raw json.RawMessage, table func(D) string) error {
	text := string(raw) + "\n"
	if !c.JSON {
		var doc D
		if err := json.Unmarshal(raw, &doc); err != nil {
			return fmt.Errorf("the answer is not an agent's: %w", err)
		}
		text = table(doc)
	}
	_, err := io.WriteString(c.Out, text)
	return err
}

// direct ignores proxy settings, which would ask another machine's loopback.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func (c Client) get(ctx context.Context, path string, q url.Values) (io.ReadCloser, error) {
	address := c.Address
	if address == "" && c.ConfigFile != "" {
		cfg, err := config.Load(c.ConfigFile)
		if err != nil {
			return nil, err
		}
		address = cfg.Listen
	}
	address = cmp.Or(address, config.DefaultListen)
	u := url.URL{Scheme: "http", Host: address, Path: path, RawQuery: q.Encode()}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil || u.Port() == "" {
		return nil, fmt.Errorf("%q is not an address and a port, such as %s", address, config.DefaultListen)
	}
	response, err := direct.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no agent answers at %s in this network namespace: %w", address, errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var failure report.Failure
	if json.NewDecoder(response.Body).Decode(&failure) != nil || failure.Error == "" {
		return nil, fmt.Errorf("%s answers %s", address, response.Status)
	}
	return nil, errors.New(failure.Error)
}
