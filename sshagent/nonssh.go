package sshagent

import (
	"bytes"
	"encoding/base64"
	"regexp"
	"slices"
	"strings"
)

// tsh uses one hardware key for both SSH and TLS, so anyone who can have it sign arbitrary data has full
// access to the cluster. This file recognizes the data of other protocols by its structure, so that it can
// be refused. Where a lax verifier might accept malformed data, that data is recognized too.

// nonSSHProtocol returns the name of the non-SSH protocol that would accept a signature of data, or "".
func nonSSHProtocol(data []byte) string {
	switch {
	case bytes.HasPrefix(data, bytes.Repeat([]byte(" "), 64)): // RFC 8446, 4.4.3; also RFC 9261 and 9345
		return "TLS 1.3"
	case isTLS12Transcript(data) || isTLS12KeyExchange(data):
		return "TLS 1.2"
	case isJWS(data):
		return "a JWT"
	case isASN1(data):
		return "X.509"
	}
	return ""
}

// bigEndian decodes an unsigned integer. The result is capped, so that it cannot overflow.
func bigEndian(b []byte) (n int) {
	for _, digit := range b {
		n = min(n<<8|int(digit), 1<<22) // The cap exceeds the size of any message.
	}
	return n
}

// isTLS12Transcript reports whether data is what a TLS 1.2 client signs (RFC 5246, 7.4.8). That starts with a
// ClientHello, which may also be in DTLS's format or in the SSL 2 format of appendix E.2.
func isTLS12Transcript(data []byte) bool {
	const clientHello, shortest = 1, 35 // The shortest has a version, a random and a session ID length.
	if len(data) < 4+shortest || data[0] != clientHello {
		return false
	}
	if length := bigEndian(data[1:4]); length >= shortest && 4+length <= len(data) {
		return true
	}
	return data[1] == 3 && 9+bigEndian(data[3:5])+bigEndian(data[5:7])+bigEndian(data[7:9]) <= len(data)
}

// isTLS12KeyExchange reports whether data is what a TLS 1.2 server signs: two randoms, followed by the parameters
// of RFC 8422, 5.4 or RFC 5246, 7.4.3.
func isTLS12KeyExchange(data []byte) bool {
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

// isJWS reports whether data is a JWS signing input (RFC 7515, 5.1): a header, a dot and the claims. The header
// can be omitted, so it is enough that either part is a JSON object.
func isJWS(data []byte) bool {
	header, claims, dotted := bytes.Cut(data, []byte("."))
	return dotted && (isEncodedObject(header) || isEncodedObject(claims))
}

// isEncodedObject reports whether encoded could be read as a JSON object in base64. It allows for decoders that
// accept either alphabet and skip other characters, and for parsers that accept UTF-16 and other quotes.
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
			if c > ' ' && strings.IndexByte("\xef\xbb\xbf\xfe\xff", c) < 0 { // Skip white space and byte-order marks.
				object = append(object, c)
			}
		}
		return objectStart.Match(object)
	})
}

// isASN1 reports whether data could be the signed part of a certificate, a certificate request, a revocation list
// or an OCSP response: one BER sequence that starts with two members. CMS signs a set instead. The rest is not
// checked, because parsers ignore whatever follows the members that they know.
func isASN1(data []byte) bool {
	const sequence, set = 0x30, 0x31
	tag, content, rest, ok := splitBER(data)
	if !ok || len(rest) > 0 || (tag != sequence && tag != set) {
		return false
	}
	for i := 0; ok && i < 2; i++ {
		if len(content) > 1 && content[1] == 0x80 && bytes.Contains(content, []byte{0, 0}) {
			return true // The member has indefinite length, and only a full parser could find its end.
		}
		_, _, content, ok = splitBER(content)
	}
	return ok
}

// splitBER splits the first BER object from data, and accepts padded tags and lengths. An object of indefinite
// length is assumed to extend to the end of data.
func splitBER(data []byte) (tag byte, content, rest []byte, ok bool) {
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
