package yubikey

import (
	"bytes"
	"testing"
)

func TestParseSlot(t *testing.T) {
	for name, want := range map[string]Slot{"9a": 0x9a, "9C": 0x9c, "0x9d": 0x9d, "0X9E": 0x9e, "9b": 0, "154": 0, "": 0} {
		if got, err := ParseSlot(name); got != want || (err == nil) != (want != 0) {
			t.Errorf("ParseSlot(%q) = %v, %v", name, got, err)
		}
	}
}

func FuzzCardObjects(f *testing.F) {
	for _, seed := range []string{
		"", "\x53\x00", "\x53\x82\xff\xff", "\x53\x84\x00\x00\x00\x01x", "\x53\x81", "\x53\x07\x70\x02\x1f\x8b\x71\x01\x01",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if cert, err := parseCertificateObject(data); cert != nil && err != nil {
			t.Error("both a certificate and an error")
		}
		data = data[:min(len(data), 0xffff)]
		objects := append([]byte{1, 1, 0}, encodeLongTLV(0x70, data)...)
		if !bytes.Equal(findTLV(objects, 0x70), data) {
			t.Error("a TLV value does not survive encoding and decoding")
		}
	})
}
