package topology

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

var (
	// action finds an action of a Go or Jinja template, in a line that is no comment.
	action = regexp.MustCompile(`(?m)^[ \t]*(?:[^#\s].*?)??(\{[{%].*?(?:[%}]\}|$))`)
	// variable finds what containerlab would fill in from the environment.
	variable = regexp.MustCompile(`\$(\{[^}]*\}?|\w+)`)
)

// IsContainerlabHost reports whether containerlab takes a name, in a link, for the
// machine that it runs on.
func IsContainerlabHost(name string) bool {
	return slices.Contains([]string{"host", "mgmt-net", "macvlan"}, name)
}

// readContainerlab looks at the names of the nodes and the ends of the links alone.
func readContainerlab(d *draft, text string) error {
	if at := action.FindStringSubmatchIndex(text); at != nil {
		return d.template(1+strings.Count(text[:at[2]], "\n"), text[at[2]:at[3]])
	}
	top, err := parseYAML(d, text)
	if err != nil {
		return err
	}
	topology := top.child("topology")
	nodes := topology.child("nodes")
	if nodes == nil {
		return d.errorf(0, "this is not a containerlab topology: it has no topology.nodes")
	}
	for _, n := range nodes.children {
		if v := variable.FindString(n.name); v != "" {
			return d.template(n.line, v)
		}
		if err := d.declare(n.line, n.name, ""); err != nil {
			return err
		}
	}
	for l := range topology.child("links").all("") {
		if err := readContainerlabLink(d, l); err != nil {
			return err
		}
	}
	return nil
}

func (d *draft) template(line int, part string) error {
	return d.errorf(line, "this is a template, and %.60s is not filled in: give the topology that it renders to", part)
}

func readContainerlabLink(d *draft, l *element) error {
	ends := slices.Collect(l.child("endpoints").all(""))
	if lone := l.child("endpoint"); lone != nil && len(ends) == 0 {
		ends = []*element{lone}
	} else if len(ends) != 2 {
		return d.errorf(l.line, "a link needs two endpoints, such as [\"a:eth1\", \"b:eth1\"]")
	}
	var routers []string
	for _, end := range ends {
		brief, _, _ := strings.Cut(end.text, ":")
		name := cmp.Or(end.value("node"), brief)
		if v := variable.FindString(name); v != "" {
			return d.template(end.line, v)
		}
		if IsContainerlabHost(name) && !d.has(name) {
			continue
		}
		if _, err := d.place(end.line, name); err != nil {
			return err
		}
		routers = append(routers, name)
	}
	if len(routers) < 2 {
		d.note(l.line, "left out a link that leads outside the lab")
		return nil
	}
	return d.join(edge{line: l.line, from: routers[0], to: routers[1]})
}

func parseYAML(d *draft, text string) (*element, error) {
	var file yaml.Node
	if err := yaml.Unmarshal([]byte(text), &file); err != nil {
		if e, ok := errors.AsType[*yaml.LoadError](err); ok {
			if lines := strings.Split("\n"+text, "\n"); e.Mark.Line < len(lines) && strings.HasPrefix(lines[e.Mark.Line], "\t") {
				e.Message = "indent with spaces, not tabs"
			}
			return nil, d.errorf(e.Mark.Line, "not valid YAML: %.200s", e.Message)
		}
		return nil, d.errorf(0, "not valid YAML: %w", err)
	}
	doc := newDocument(d)
	for _, n := range file.Content {
		if err := doc.addYAML("", n.Line, n); err != nil {
			return nil, err
		}
	}
	return doc.root().child(""), nil
}

// addYAML expands aliases, which the limits of a document keep from running away.
func (d *document) addYAML(name string, line int, n *yaml.Node) error {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	e := &element{name: name, text: n.Value, line: line}
	err := d.enter(e)
	for i := 0; err == nil && i < len(n.Content); i++ {
		if at := n.Content[i]; n.Kind == yaml.MappingNode {
			i++
			err = d.addYAML(cmp.Or(at.Alias, at).Value, at.Line, n.Content[i])
		} else {
			err = d.addYAML("", at.Line, at)
		}
	}
	if err != nil {
		return err
	}
	d.leave()
	e.merge()
	return nil
}

// merge replaces YAML's key "<<" with the keys of its mappings that e lacks.
func (e *element) merge() {
	from := e.child("<<")
	if from == nil {
		return
	}
	inherited := from.children
	for mapping := range from.all("") {
		inherited = append(inherited, mapping.children...)
	}
	e.children = slices.DeleteFunc(e.children, func(c *element) bool { return c == from })
	has := map[string]bool{"": true}
	for _, c := range e.children {
		has[c.name] = true
	}
	for _, c := range inherited {
		if !has[c.name] {
			has[c.name], e.children = true, append(e.children, c)
		}
	}
}
