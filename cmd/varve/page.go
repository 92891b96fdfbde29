package main

// startPage adds the web page and /ts/query.
func startPage(*app) {}
