package topology

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

// readNetJSON bears with a repeated id. olsrd2 writes an attached network, and the
// link to it, once for each time that it is announced.
func readNetJSON(d *draft, text string) error {
	top, err := parseJSON(d, text)
	if err != nil {
		return err
	}
	graph, err := networkGraph(d, top)
	if err != nil {
		return err
	}
	repeated := map[string]bool{}
	for n := range graph.child("nodes").all("") {
		id, label := n.value("id"), n.value(labelKeys...)
		if d.has(id) {
			d.note(n.line, "the node %.60q is declared again: its links go to the first, and this one has none", id)
			repeated[id], err = true, d.addRouter(n.line, d.labels[d.places[tidy(id)]])
		} else {
			err = d.declare(n.line, id, label)
		}
		if err != nil {
			return err
		}
	}
	seen := map[[2]string]bool{}
	for l := range graph.child("links").all("") {
		from, to := l.value("source"), l.value("target")
		ends := [2]string{from, to}
		if seen[ends] && (repeated[from] || repeated[to]) {
			d.note(l.line, "left out the link that is repeated with its node")
			continue
		}
		seen[ends] = true
		if err := d.join(edge{l.line, from, to, d.weightAttribute(l.line, l.value(weightKeys...)), true}); err != nil {
			return err
		}
	}
	return nil
}

// networkGraph returns the document, or the first graph of a collection.
func networkGraph(d *draft, top *element) (*element, error) {
	if top.value("type") == "NetworkGraph" {
		return top, nil
	}
	var graph *element
	for e := range top.child("collection").all("") {
		switch {
		case e.value("type") != "NetworkGraph":
		case graph == nil:
			graph = e
		default:
			d.note(e.line, "left out this graph: only the first of a collection is read")
		}
	}
	if graph == nil {
		return nil, d.errorf(top.line, "this is not a NetJSON NetworkGraph: its type is %.60q", top.value("type"))
	}
	return graph, nil
}

func parseJSON(d *draft, text string) (*element, error) {
	p := jsonParser{document: newDocument(d), decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	p.decoder.UseNumber()
	if err := p.read(""); err != nil {
		return nil, err
	}
	if _, err := p.decoder.Token(); !errors.Is(err, io.EOF) {
		p.advance()
		return nil, d.errorf(p.line, "not valid JSON: more follows the document")
	}
	return p.root().children[0], nil
}

type jsonParser struct {
	*document
	decoder *json.Decoder
	text    string
	// line is that of offset in text.
	offset, line int
}

func (p *jsonParser) advance() {
	end := int(p.decoder.InputOffset())
	p.line, p.offset = p.line+strings.Count(p.text[p.offset:end], "\n"), end
}

func (p *jsonParser) token() (json.Token, error) {
	t, err := p.decoder.Token()
	p.advance()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, p.errorf(p.line, "not valid JSON: %w", err)
	}
	return t, nil
}

// read adds one value, and all that it holds.
func (p *jsonParser) read(name string) error {
	t, err := p.token()
	if err != nil {
		return err
	}
	e := &element{name: name, line: p.line}
	bracket, nests := t.(json.Delim)
	if !nests {
		if t != nil {
			e.text = fmt.Sprint(t)
		}
		return p.add(e)
	}
	err = p.enter(e)
	for err == nil && p.decoder.More() {
		var key json.Token = ""
		if bracket == '{' {
			key, err = p.token()
		}
		if err == nil {
			err = p.read(fmt.Sprint(key))
		}
	}
	if err == nil {
		p.leave()
		_, err = p.token()
	}
	return err
}
