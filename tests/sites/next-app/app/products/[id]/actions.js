"use server";
import * as cache from "next/cache";
import { changeShop } from "../../../lib/shop.js";

export async function savePrice(form) {
  const id = form.get("id");
  changeShop({ [id]: Number(form.get("price")) });
  // By name, since Next 15 has no `updateTag` to import.
  const call = form.get("call");
  Reflect.get(cache, call)(call === "revalidatePath" ? `/products/${id}` : `Price of ${id}`);
}
