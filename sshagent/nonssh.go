package sshagent

import (
	"bytes"
	"encoding/base64"
	"regexp"
	"slices"
	"strings"
)

// tsh has one hardware key for SSH and for TLS, so whoever can have it sign anything
// can open all of a cluster. This file knows other protocols' data by its structure.
// It errs towards refusal where a lax verifier might accept.

// foreignUse names the protocol that would accept a signature of data, or is "".
func foreignUse(data []byte) string {
	switch {
	case bytes.HasPrefix(data, bytes.Repeat([]byte(" "), 64)): // RFC 8446, 4.4.3; also RFC 9261 and 9345
		return "TLS 1.3"
	case isTranscript(data) || isKeyExchange(data):
		return "TLS 1.2"
	case isJWS(data):
		return "a JWT"
	case isASN1(data):
		return "X.509"
	}
	return ""
}

func bigEndian(b []byte) (n int) {
	for _, digit := range b {
		n = min(n<<8|int(digit), 1<<22) // more than any message has
	}
	return n
}

// isTranscript knows what a client signs, which starts with its ClientHello: that of
// RFC 5246, 7.4.8, DTLS's, or one in SSL 2's form from appendix E.2.
func isTranscript(data []byte) bool {
	const clientHello, shortest = 1, 35 // a version, a random and a session id's length
	if len(data) < 4+shortest || data[0] != clientHello {
		return false
	}
	if length := bigEndian(data[1:4]); length >= shortest && 4+length <= len(data) {
		return true
	}
	return data[1] == 3 && 9+bigEndian(data[3:5])+bigEndian(data[5:7])+bigEndian(data[7:9]) <= len(data)
}

// isKeyExchange knows what a server signs: two randoms, and then the parameters of
// RFC 8422, 5.4 or of RFC 5246, 7.4.3.
func isKeyExchange(data []byte) bool {
	const namedCurve = 3
	params := data[min(64, len(data)):]
	if len(params) > 4 && params[0] == namedCurve && params[1] == 0 && int(params[3]) == len(params)-4 {
		return true
	}
	for range 3 {
		if len(params) < 2 || bigEndian(params[:2]) == 0 || 2+bigEndian(params[:2]) > len(params) {
			return false
		}
		params = params[2+bigEndian(params[:2]):]
	}
	return len(params) == 0
}

var objectStart = regexp.MustCompile(`(?s)^\{(".*":|'[ -~]{3,}':|alg:)`)

// isJWS knows RFC 7515, 5.1: a header, a dot and the claims. The header can be left
// out, so either part counts.
func isJWS(data []byte) bool {
	header, claims, dotted := bytes.Cut(data, []byte("."))
	return dotted && (isEncodedObject(header) || isEncodedObject(claims))
}

// isEncodedObject knows a JSON object in base64. Decoders may take either alphabet
// and skip all else, and parsers may take UTF-16 and other quotes.
func isEncodedObject(encoded []byte) bool {
	return slices.ContainsFunc([]string{"-_", "+/", "-_+/"}, func(lastDigits string) bool {
		var digits, object []byte
		for _, c := range encoded {
			if i := strings.IndexByte(lastDigits, c); i >= 0 {
				digits = append(digits, "-_"[i%2])
			} else if (c >= '0' && c <= '9') || (c|0x20 >= 'a' && c|0x20 <= 'z') {
				digits = append(digits, c)
			}
		}
		decoded, _ := base64.RawURLEncoding.AppendDecode(nil, digits)
		for _, c := range decoded {
			if c > ' ' && strings.IndexByte("\xef\xbb\xbf\xfe\xff", c) < 0 { // not white space, nor a byte-order mark
				object = append(object, c)
			}
		}
		return objectStart.Match(object)
	})
}

// isASN1 knows the signed part of a certificate, a request, a revocation list or an
// OCSP answer: one BER sequence that starts with two members. A set is CMS's. Parsers
// ignore what they find behind the members that they know.
func isASN1(data []byte) bool {
	const sequence, set = 0x30, 0x31
	tag, content, rest, ok := cutBER(data)
	if !ok || len(rest) > 0 || (tag != sequence && tag != set) {
		return false
	}
	for i := 0; ok && i < 2; i++ {
		if len(content) > 1 && content[1] == 0x80 && bytes.Contains(content, []byte{0, 0}) {
			return true // one of indefinite length, whose end only a full parser finds
		}
		_, _, content, ok = cutBER(content)
	}
	return ok
}

// cutBER splits off one object, however its tag and length are padded. One of
// indefinite length is taken to reach to the end.
func cutBER(data []byte) (tag byte, content, rest []byte, ok bool) {
	if len(data) < 2 {
		return 0, nil, nil, false
	}
	if tag, data = data[0], data[1:]; tag&0x1f == 0x1f {
		for len(data) > 2 && data[0] >= 0x80 {
			data = data[1:]
		}
		if len(data) < 2 {
			return 0, nil, nil, false
		}
		tag, data = tag&0xe0|data[0]&0x1f, data[1:]
	}
	length, data := int(data[0]), data[1:]
	if length == 0x80 {
		content, ok = bytes.CutSuffix(data, []byte{0, 0})
		return tag, content, nil, ok
	}
	if width := length - 0x80; width > 0 {
		if width > len(data) {
			return 0, nil, nil, false
		}
		length, data = bigEndian(data[:width]), data[width:]
	}
	if length > len(data) {
		return 0, nil, nil, false
	}
	return tag, data[:length], data[length:], true
}
