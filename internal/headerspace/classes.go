package headerspace

// A Class is the packets that share a value.
type Class[V comparable] struct {
	Value V
	Boxes []Box
}

// Classes gathers boxes by value. The zero Classes is empty.
type Classes[V comparable] struct {
	// List is in the order in which the values first came.
	List  []Class[V]
	index map[V]int
}

// Add puts a box in the class of v.
func (c *Classes[V]) Add(v V, b Box) {
	i, ok := c.index[v]
	if !ok {
		if c.index == nil {
			c.index = map[V]int{}
		}
		i = len(c.List)
		c.index[v] = i
		c.List = append(c.List, Class[V]{Value: v})
	}
	c.List[i].Boxes = append(c.List[i].Boxes, b)
}
