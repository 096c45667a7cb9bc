package tsh

import "testing"

func TestUnreachableBlamesTheProxyOnlyIfTshCouldNotConnectToIt(t *testing.T) {
	const (
		stream  = "\x1b[31mERROR: \x1b[0mfailed connecting to host db: opening proxy stream\n\trpc error: code = Unavailable desc = "
		node    = "\x1b[31mERROR: \x1b[0mfailed connecting to host db: failed to dial target host\n\t"
		dial    = `connection error: desc = "transport: Error while dialing: `
		shake   = `connection error: desc = "transport: authentication handshake failed: `
		refused = "dial tcp 127.0.0.1:443: connect: connection refused"
	)
	for _, c := range []struct{ stderr, cause string }{
		{stream + dial + refused, "connection refused"},
		{"ERROR: " + dial + "failed to dial: " + refused, "connection refused"},
		{stream + dial + "dial tcp: lookup proxy.test: no such host", "its name does not resolve"},
		{stream + dial + "dial tcp: lookup proxy.test on 127.0.0.53:53: server misbehaving", "its name does not resolve"},
		{stream + dial + "dial tcp 127.0.0.1:443: connect: network is unreachable", "the network is unreachable"},
		{stream + dial + "dial tcp 127.0.0.1:443: i/o timeout", "it does not answer"},
		{stream + shake + "context deadline exceeded", "it does not answer"},

		{stream + shake + "tls: failed to verify certificate: x509: certificate signed by unknown authority", ""},
		{node + refused, ""},
		{node + dial + refused, ""},
		{"", ""},
	} {
		got, want := "", ""
		if err := Unreachable("proxy.test:443", c.stderr); err != nil {
			got = err.Error()
		}
		if c.cause != "" {
			want = "cannot reach the Teleport proxy proxy.test:443: " + c.cause
		}
		if got != want {
			t.Errorf("for %q: got %q, want %q", c.stderr, got, want)
		}
	}
}
