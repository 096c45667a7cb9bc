//go:build linux

package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// cost measures how much time each agent adds to a signature, on a card that answers instantly.
func cost(script *testbed.Script) {
	w := table("A signature on a card that takes no time (target: own cost under 1 ms)", "agent\tmedian\town cost\t÷ no agent")
	var floor float64
	script.Part(func() {
		b, _ := newBed(script, virtualkey.Timings{})
		printed, err := b.Standin("floor", testbed.PIN).Output()
		b.Check(err)
		took, err := time.ParseDuration(string(printed))
		b.Check(err)
		floor = samples{took}.median()
		fmt.Fprintf(w, "none: pcscd, the card and the client's check\t%.2f ms\t\t\n", floor)
	})
	for _, c := range []candidate{ykcs11, hwagentSSH, hwagentGRPC} {
		script.Part(func() {
			b, key := newBed(script, virtualkey.Timings{})
			sign := c.start(b, key)()
			median := measure(3000, func() { b.Check(sign()) }).median()
			fmt.Fprintf(w, "%s\t%.2f ms\t%.2f ms\t%.1f\n", c.name, median, median-floor, median/floor)
		})
	}
	w.Flush()
}

// listing measures how long it takes to list the keys, for growing numbers of certificates.
func listing(script *testbed.Script) {
	w := table("A warm listing (target: under 1 ms for a usual home)", "certificates\tmedian\tper certificate\tcard commands\tkeys listed")
	b, key := newBed(script, virtualkey.Realistic)
	b.Serve()
	client, have := b.SSH(), 1
	for _, n := range []int{1, 10, 100, 1000} {
		for ; have < n; have++ { // ten clusters to a proxy
			b.Login(key, testbed.Login{Proxy: fmt.Sprint("proxy", have/10), Cluster: fmt.Sprint("cluster", have), TTL: ttl})
		}
		keys, err := client.List()
		b.Check(err)
		time.Sleep(time.Second)
		key.Card.Log()
		median := measure(200, func() {
			_, err := client.List()
			b.Check(err)
		}).median()
		fmt.Fprintf(w, "%d\t%.2f ms\t%.0f µs\t%d\t%d\n", n, median, 1000*median/float64(n), len(key.Card.Log()), len(keys))
	}
	w.Flush()
}

// footprint measures the agent's startup time and the size of its binary.
func footprint(script *testbed.Script) {
	b, _ := newBed(script, virtualkey.Realistic)
	var starts samples
	for range 11 {
		var p *testbed.Process
		starts = append(starts, measure(1, func() { p = b.Serve() })...)
		b.Check(p.Process.Signal(syscall.SIGTERM))
		p.Status()
	}
	slices.Sort(starts)
	binary, err := os.Stat(b.Program)
	b.Check(err)

	w := table("Footprint", "\tmeasured\ttarget")
	fmt.Fprintf(w, "ready after\t%.0f ms\t50 ms\n", starts.median())
	fmt.Fprintf(w, "binary\t%.1f MB\t20 MB\n", float64(binary.Size())/1e6)
	w.Flush()
}

// soak runs the soak test, and fails if it finds a problem or if memory use grows.
func soak(script *testbed.Script) {
	script.Log("soaking")
	r := testbed.New(script).Soak(100_000, 30)
	w := table("Soak", "\tafter a fifth\tat the end\tratio")
	for _, row := range []struct {
		name        string
		early, late int
	}{
		{"resident KiB", r.Early.ResidentKiB, r.Late.ResidentKiB}, {"descriptors", r.Early.Descriptors, r.Late.Descriptors},
		{"PC/SC connections", r.Early.PCSCClients, r.Late.PCSCClients}, {"goroutines (a new agent's first)", r.Early.Goroutines, r.Late.Goroutines},
	} {
		fmt.Fprintf(w, "%s\t%d\t%d\t%.2f\n", row.name, row.early, row.late, float64(row.late)/float64(row.early))
	}
	w.Flush()
	fmt.Printf("%d signatures, %d wrong; %d PIN tries lost; %d clients vanished; %d replugs and pcscd restarts\n", r.Signed, r.Wrong, r.TriesLost, r.Vanished, r.Disturbances)
	fmt.Printf("%d requests failed, %d of them while card and pcscd were there\n", r.Failed, r.FailedUndisturbed)
	problems := r.Problems()
	if r.Late.ResidentKiB > r.Early.ResidentKiB*6/5 {
		problems = append(problems, "memory grew by over a fifth")
	}
	if problems != nil {
		script.Fatal(strings.Join(problems, ", "))
	}
}
