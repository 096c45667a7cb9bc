package sshconfig

import (
	"context"
	"strconv"
)

// An Explanation is what ssh does for a host, with our blocks, and which lines make it so.
type Explanation struct {
	Answer
	RouteLine, HostNameLine *Place // nil if there is none
}

// Explain asks ssh twice. The second time, each line in question is replaced by its own
// number, so that ssh's answer tells which of them has won.
func (f Folder) Explain(ctx context.Context, call Call) (e Explanation, err error) {
	config := f.Read(call.ConfigFile)
	ours := readRegular(f.Generated())
	question := call.WithoutLookUps().Question()
	e.Answer, err = config.askCopy(ctx, ours, nil, question)
	if err != nil {
		return e, err
	}
	var places []Place
	number := func(p Place) string {
		places = append(places, p)
		n := strconv.Itoa(len(places) - 1)
		switch parseLine(p.Text).keyword {
		case "proxycommand", "proxyjump":
			return "ProxyCommand " + n
		case "hostname": // which later lines may depend on, and so another keyword carries its number
			return p.Text + "\nXAuthLocation " + n
		case "xauthlocation":
			return ""
		}
		return p.Text
	}
	numbered, err := config.askCopy(ctx, ours, number, question)
	placeOf := func(value string) *Place {
		if n, err := strconv.Atoi(value); err == nil && n < len(places) {
			return &places[n]
		}
		return nil
	}
	e.RouteLine, e.HostNameLine = placeOf(numbered.Route.Command), placeOf(numbered.xAuthLocation)
	return e, err
}
