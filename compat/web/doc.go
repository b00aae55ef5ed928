// Package web tests the live page in headless Chromium, against real nodes.
package web
