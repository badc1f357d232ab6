import { Form, redirect } from "react-router";
import { sessions } from "../sessions.server.js";

export async function action({ request }) {
  const session = await sessions.getSession();
  session.set("name", (await request.formData()).get("name"));
  return redirect("/account", { headers: { "Set-Cookie": await sessions.commitSession(session) } });
}

export default function Login() {
  return (
    <Form method="post">
      <h1>Log in</h1>
      <input name="name" aria-label="Name" />
      <button type="submit">Log in</button>
    </Form>
  );
}
