//go:build linux

// Command bench measures hwagent beside three other agents, on a virtual card
// behind pcscd. scripts/bench runs it. Its arguments choose among its parts.
package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"text/tabwriter"
	"time"

	"hwagent/test/internal/testbed"
)

const ttl = time.Hour

func main() {
	testbed.RunScript(func(script *testbed.Script) {
		parts := []struct {
			name string
			run  func(*testbed.Script)
		}{
			{"agents", agents}, {"commands", commands}, {"logins", logins}, {"proxy", proxy},
			{"cost", cost}, {"listing", listing}, {"footprint", footprint}, {"soak", soak},
		}
		fmt.Printf("%s, %s/%s, %d CPUs\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
		ran := 0
		for _, part := range parts {
			if len(os.Args) == 1 || slices.Contains(os.Args[1:], part.name) {
				script.Part(func() { part.run(script) })
				ran++
			}
		}
		if ran < len(os.Args)-1 {
			script.Fatal("usage: scripts/bench [agents] [commands] [logins] [proxy] [cost] [listing] [footprint] [soak]")
		}
	})
}

func table(title, header string) *tabwriter.Writer {
	fmt.Printf("\n== %s\n", title)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, header)
	return w
}

// samples are times, in order of length.
type samples []time.Duration

func measure(n int, f func()) (s samples) {
	for range n {
		start := time.Now()
		f()
		s = append(s, time.Since(start))
	}
	slices.Sort(s)
	return s
}

func (s samples) median() float64 { return s[len(s)/2].Seconds() * 1000 }

func (s samples) mean() (ms float64) {
	for _, d := range s {
		ms += d.Seconds() * 1000 / float64(len(s))
	}
	return ms
}
