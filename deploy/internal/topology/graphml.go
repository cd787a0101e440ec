package topology

import (
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
)

func readGraphML(d *draft, text string) error {
	root, err := parseXML(d, text)
	if err != nil {
		return err
	}
	top := root.child("graphml")
	graph, err := d.onlyGraph(top, "GraphML")
	if err != nil {
		return err
	}
	g := graphML{draft: d, keys: map[string]string{}}
	for key := range top.all("key") {
		name := key.value("@attr.name")
		g.keys[key.value("@id")] = name
		if slices.Contains(weightKeys, strings.ToLower(name)) && key.value("@for") != "node" && key.value("@for") != "graph" {
			g.defaultWeight = cmp.Or(g.defaultWeight, key.value("default"))
		}
	}
	if err := g.read(graph); err != nil {
		return err
	}
	// An edge may come before its nodes.
	for _, e := range g.edges {
		if err := d.join(e); err != nil {
			return err
		}
	}
	return nil
}

type graphML struct {
	*draft
	// keys leads from a key's id to its attribute's name.
	keys          map[string]string
	defaultWeight string
	edges         []edge
}

// read takes a node that holds a graph for a mere group of routers.
func (g *graphML) read(graph *element) error {
	directed := graph.value("@edgedefault") == "directed"
	for _, e := range graph.children {
		var err error
		switch {
		case e.name == "hyperedge":
			err = g.errorf(e.line, "hyperedges are not supported: a link joins two routers")
		case e.name == "node" && e.child("graph") != nil:
			err = g.read(e.child("graph"))
		case e.name == "node":
			err = g.declare(e.line, e.value("@id"), cmp.Or(g.data(e).value(labelKeys...), drawnLabel(e)))
		case e.name == "edge":
			own := e.value("@directed")
			g.edges = append(g.edges, edge{
				line: e.line, from: e.value("@source"), to: e.value("@target"),
				weight:   g.weightAttribute(e.line, cmp.Or(g.data(e).value(weightKeys...), g.defaultWeight)),
				directed: own == "true" || own == "" && directed,
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// data returns the values of a node or an edge, under their attributes' names.
func (g *graphML) data(e *element) *element {
	values := new(element)
	for d := range e.all("data") {
		key := d.value("@key")
		values.children = append(values.children, &element{name: cmp.Or(g.keys[key], key), text: d.text})
	}
	return values
}

// drawnLabel finds the text that yEd draws on a node.
func drawnLabel(e *element) string {
	label := e.value("NodeLabel")
	for _, c := range e.children {
		if label == "" {
			label = drawnLabel(c)
		}
	}
	return label
}

// parseXML never follows or expands an entity that the file defines.
func parseXML(d *draft, text string) (*element, error) {
	doc := newDocument(d)
	decoder := xml.NewDecoder(strings.NewReader(text))
	// Whatever the file declares, the text has been decoded.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	decoder.Entity = xml.HTMLEntity
	// texts holds the characters of each open element.
	texts := [][]byte{nil}
	for {
		line, _ := decoder.InputPos()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return doc.root(), nil
		} else if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return nil, d.errorf(syntax.Line, "not valid XML: %.200s", syntax.Msg)
		} else if err != nil {
			return nil, d.errorf(line, "not valid XML: %.200s", err)
		}
		switch last := len(texts) - 1; t := token.(type) {
		case xml.StartElement:
			texts = append(texts, nil)
			err = doc.enter(&element{name: t.Name.Local, line: line})
			for _, a := range t.Attr {
				if err == nil {
					err = doc.add(&element{name: "@" + a.Name.Local, text: a.Value, line: line})
				}
			}
		case xml.CharData:
			texts[last] = append(texts[last], t...)
		case xml.EndElement:
			doc.current().text, texts = string(texts[last]), texts[:last]
			doc.leave()
		}
		if err != nil {
			return nil, err
		}
	}
}
