//go:build linux

// Command bench compares hwagent with three other agents, on a virtual card behind pcscd. scripts/bench
// runs it. Its arguments name the benchmarks to run, and the default is all of them.
package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"hwagent/test/internal/testbed"
)

const ttl = time.Hour

func main() {
	testbed.RunScript(func(script *testbed.Script) {
		benchmarks := []struct {
			name string
			run  func(*testbed.Script)
		}{
			{"agents", agents}, {"pauses", pauses}, {"logins", logins}, {"forks", forks}, {"proxy", proxy},
			{"proxy-memory", proxyMemory}, {"route", route}, {"aliases", aliases}, {"hosts", hosts},
			{"cost", cost}, {"listing", listing}, {"idle", idle}, {"footprint", footprint}, {"soak", soak},
		}
		fmt.Printf("%s, %s/%s, %d CPUs\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
		ran := 0
		var names []string
		for _, benchmark := range benchmarks {
			names = append(names, benchmark.name)
			if len(os.Args) == 1 || slices.Contains(os.Args[1:], benchmark.name) {
				script.Part(func() { benchmark.run(script) })
				ran++
			}
		}
		if ran < len(os.Args)-1 {
			script.Fatal("the parts are: " + strings.Join(names, " "))
		}
	})
}

// table prints a title and a header, and returns a writer for the rows.
func table(title, header string) *tabwriter.Writer {
	fmt.Printf("\n== %s\n", title)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, header)
	return w
}

// samples are measured durations, sorted from shortest to longest. Its methods return milliseconds.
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

func (s samples) interquartileRange() string {
	return fmt.Sprintf("%.1f to %.1f", s[len(s)/4].Seconds()*1000, s[len(s)*3/4].Seconds()*1000)
}

func (s samples) mean() (ms float64) {
	for _, d := range s {
		ms += d.Seconds() * 1000 / float64(len(s))
	}
	return ms
}
