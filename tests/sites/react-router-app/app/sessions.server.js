import { createCookieSessionStorage } from "react-router";

export const sessions = createCookieSessionStorage({ cookie: { httpOnly: true, secrets: ["only for tests"] } });
